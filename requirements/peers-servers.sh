#!/usr/bin/env bash
# Install PostgreSQL with its hll extension, and Redis, unless they are there. The tests start their own.
set -euo pipefail

if command -v redis-server >/dev/null && compgen -G '/usr/share/postgresql/*/extension/hll.control' >/dev/null; then
  exit 0
fi
if ! command -v apt-get >/dev/null; then
  # With another package manager, it is enough that the programs are on the PATH.
  command -v redis-server >/dev/null && command -v initdb >/dev/null && exit 0
  echo "Install PostgreSQL with its hll extension, and Redis, and put their programs on the PATH." >&2
  exit 1
fi
as_root=$([ "$(id -u)" -eq 0 ] || echo sudo)
$as_root apt-get update -qq
extension=$(apt-cache search --names-only '^postgresql-[0-9]+-hll$' | cut -d ' ' -f 1 | sort -V | tail -n 1)
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends "$extension" redis-server
