"""What training took, and what it gave."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """What training a part took and gave.

    Attributes:
        method: ``"block"``, ``"nodal"`` or ``"clustered"``; or ``"ports"`` for a reduced basis,
            with or without ports.
        data_problems: 1 if the part has loads or boundary values, else 0.
        interface_problems: How many problems the interface was split into.
        parametric_dimensions: The most that one problem has, space not counted.
        modes: The modes that a solve uses.
        modes_before_compression: The modes that were computed.
        tol: The local tolerance; the compression threshold for the paper's methods.
        seconds: Wall time.
    """

    method: str
    data_problems: int
    interface_problems: int
    parametric_dimensions: int
    modes: int
    modes_before_compression: int
    tol: float
    seconds: float


@dataclass(frozen=True)
class Timing:
    """What training a model took, and what it saves, in seconds on the machine that trained it.

    Attributes:
        training: The time of ``train``.
        online: The time of one solve of the trained model.
        monolithic: The time of one solve of the whole problem at full order.
        measured: Whether ``monolithic`` was measured, and not estimated from the problem's size.
    """

    training: float
    online: float
    monolithic: float
    measured: bool
