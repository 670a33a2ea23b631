"""Speed up the JVMs of tests, which are short-lived and run many small queries."""

from py4j.java_gateway import JavaClass, JVMView

QUICK_JVM = " ".join(
    [
        "-XX:TieredStopAtLevel=1",
        # Without the optimising compiler, the JVM would keep too little room for compiled code.
        "-XX:ReservedCodeCacheSize=256m",
        "-XX:+UseSerialGC",
        "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote",
    ]
)


def remember_java_names():
    """PySpark looks a class up for each call, and each wrong guess searches all of Spark's jars."""
    look_up = JVMView.__getattr__

    def remembering(view, name):
        found = look_up(view, name)
        if isinstance(found, JavaClass) or name in ("org", "java", "scala"):
            setattr(view, name, found)
        return found

    JVMView.__getattr__ = remembering
