"""Every group of settings, in a case file or in the Python API, derives from `Settings`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from fem_pickle.base.reprs import brief

Auto = Literal["auto"]


class Settings(BaseModel):
    """A group of settings is immutable, and refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def __repr__(self) -> str:
        """Return the call that makes these settings, without those at their defaults."""
        shown = {name: brief(getattr(self, name)) for name in type(self).model_fields}
        parts = [
            f"{name}={shown[name]}"
            for name, each in type(self).model_fields.items()
            if shown[name] != brief(each.default)
        ]
        return f"{type(self).__name__}({', '.join(parts)})"

    __str__ = __repr__
