"""py4j's exceptions. A Connect client may have no py4j, and then nothing raises them."""

__all__ = ["Py4JError", "Py4JJavaError"]

try:
    from py4j.protocol import Py4JError, Py4JJavaError
except ModuleNotFoundError:
    Py4JError = Py4JJavaError = type("Py4JError", (Exception,), {})
