"""Env specs whose `to_json` works for any instance."""

import copy
from typing import Any

from gymnasium.envs.registration import EnvSpec


class PortableSpec(EnvSpec):
    """A spec whose JSON holds the instance, or its file's name and fingerprint."""

    problem: Any = None  # the instance or family that the env plays

    def to_json(self) -> str:
        from obm_gym.envs.common import portable_arguments  # too slow for `import obm_gym`

        plain = copy.copy(self)
        plain.kwargs = portable_arguments(self.kwargs, self.problem)
        return EnvSpec.to_json(plain)
