"""The errors that users see. No message holds a data value or a secret."""


class MicroaggError(Exception):
    """Base of every error that this package raises on purpose."""

    exit_status = 1


class InputError(MicroaggError, ValueError):
    """The input or the settings are wrong. Nothing was released."""

    exit_status = 2


class RunError(MicroaggError):
    """The run failed: storage, the cluster, or an input that changed. It can be run again."""


class VerificationError(MicroaggError):
    """`verify` found that a release breaks its promises; `violations` says how."""

    def __init__(self, violations: list[str]) -> None:
        super().__init__(violations)
        self.violations = violations

    def __str__(self) -> str:
        return " ".join(self.violations)
