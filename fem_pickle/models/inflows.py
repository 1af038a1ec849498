"""The models that take unexplained inflows share these defaults of `HasInflows`."""

from typing import Literal

from fem_pickle.base.arrays import Floats
from fem_pickle.models.spaces import Parameters

type InflowPart = Literal["recharge", "sides", "well"]


class TakesInflows:
    """By default any cell may lack a source, and the messages speak of groundwater."""

    parameters: Parameters

    def source_weights(self) -> Floats:
        return self.parameters.cells.volumes

    def recharge_areas(self) -> Floats:
        return self.parameters.cells.volumes

    def describe_inflow(self, part: InflowPart, inflow: float, place: str) -> str:
        flow = f"{'an inflow' if inflow > 0 else 'an outflow'} of about {abs(inflow):.2g}"
        if part == "well":
            return (
                f"The heads point to {flow} near ({place}), which the model lacks. Look there for "
                "a well, a spring or a drain."
            )
        if part == "sides":
            return (
                f"The heads point to {flow} through the closed boundary, most of all near "
                f"({place}). Check that side."
            )
        return (
            f"The heads point to {'more' if inflow > 0 else 'less'} recharge than the model has, "
            f'most of all near ({place}). Make it uncertain, with each = "cell".'
        )
