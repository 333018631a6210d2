"""Online bipartite matching for Gymnasium, with ceilings on the best possible reward."""

from obm_gym._version import __version__
from obm_gym.errors import TooLargeError
from obm_gym.instances.instance import Instance
from obm_gym.instances.loading import load_instance

__all__ = ["Instance", "TooLargeError", "__version__", "load_instance"]
