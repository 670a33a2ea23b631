"""Options for the short-lived JVMs of tests, which gain most from a quick start."""

QUICK_JVM = " ".join(
    [
        "-XX:TieredStopAtLevel=1",
        # Without the optimising compiler, the JVM would keep too little room for compiled code.
        "-XX:ReservedCodeCacheSize=256m",
        "-XX:+UseSerialGC",
        "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote",
    ]
)
