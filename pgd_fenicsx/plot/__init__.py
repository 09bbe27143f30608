"""Pictures of a solution, drawn with pyvista and matplotlib.

Every function is collective: all ranks call it, and rank 0 draws. Given a path it writes a PNG
there. Given none it shows the picture in the notebook or in a window, or, with no display, writes a
PNG in the working directory and says so. It returns the path of the file that it wrote, if any.

`temperature` and `flux` need OpenGL. Without it they log a warning with the remedy, and write
the surfaces that they would have drawn as a .vtp file for ParaView.
"""

from pgd_fenicsx.plot.curves import convergence, profile
from pgd_fenicsx.plot.factors import meshes, modes
from pgd_fenicsx.plot.fields import flux, temperature

__all__ = ["convergence", "flux", "meshes", "modes", "profile", "temperature"]
