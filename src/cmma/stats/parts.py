"""What the parts of a result are built from. The statistics build the parts that they find, so nothing is copied."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from cmma.common.limits import Z_95

Interval = tuple[float, float]


def _finite_array(values: ArrayLike) -> NDArray[np.float64]:
    return np.asarray_chkfinite(values, float)


# An array in Python, and nested lists in JSON.
Array = Annotated[NDArray[np.float64], PlainValidator(_finite_array), PlainSerializer(np.ndarray.tolist, list)]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)

    def __eq__(self, other: object) -> bool:
        """By what is stored, so that a part equals its copy from a file."""
        return isinstance(other, Part) and self.model_dump() == other.model_dump()


class Quantity(Part):
    """An estimate with its 95% interval."""

    estimate: float
    ci: Interval

    @classmethod
    def around(cls, estimate: float, se: float) -> "Quantity":
        return Quantity(estimate=estimate, ci=(estimate - Z_95 * se, estimate + Z_95 * se))


def standard_error(quantity: Quantity) -> float:
    """Of a quantity whose interval is a normal one, as `Quantity.around` gives."""
    return (quantity.ci[1] - quantity.ci[0]) / (2 * Z_95)
