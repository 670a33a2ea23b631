"""Speed up the JVMs of tests, which are short-lived and run many small queries."""

from py4j.java_gateway import JavaClass, JavaPackage, JVMView

QUICK_JVM = " ".join(
    [
        "-XX:TieredStopAtLevel=1",
        # Without the optimising compiler, the JVM would keep too little room for compiled code.
        "-XX:ReservedCodeCacheSize=256m",
        "-XX:+UseSerialGC",
        "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote",
    ]
)
_PACKAGES = {"org", "apache", "spark", "sql", "java", "scala", "py4j", "reflection"}


def remember_java_names():
    """PySpark looks a class up for each call, and each wrong guess searches all of Spark's jars."""
    for holder in (JVMView, JavaPackage):
        holder.__getattr__ = _remembering(holder.__getattr__)


def _remembering(look_up):
    def remembering(holder, name):
        found = look_up(holder, name)
        # py4j takes any unknown name for a package, though it may be a class imported later.
        if isinstance(found, JavaClass) or name in _PACKAGES:
            setattr(holder, name, found)
        return found

    return remembering
