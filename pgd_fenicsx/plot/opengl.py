"""What VTK can do on this machine. Without OpenGL it crashes, so another process tries first."""

import subprocess
import sys
from enum import Enum
from functools import cache

REMEDY = (
    "Install a software renderer (Debian and Ubuntu: apt install libegl1 libgl1-mesa-dri), with "
    "VTK 9.4 or later, or run under xvfb-run."
)

_PROBE = """
import sys
if sys.platform != "win32":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.SetSize(8, 8)
window.AddRenderer(vtkRenderer())
window.Render()
print(window.GetClassName() if window.SupportsOpenGL() else "")
"""


class Graphics(Enum):
    NONE = "no OpenGL"
    OFF_SCREEN = "files only"
    WINDOW = "files and windows"


@cache
def graphics() -> Graphics:
    """Find out what VTK can draw here, by rendering an empty scene once."""
    try:
        probe = subprocess.run(
            [sys.executable, "-P", "-c", _PROBE],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=120,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return Graphics.NONE
    if b"RenderWindow" not in probe.stdout:
        return Graphics.NONE
    headless = b"vtkEGL" in probe.stdout or b"vtkOS" in probe.stdout
    return Graphics.OFF_SCREEN if headless else Graphics.WINDOW
