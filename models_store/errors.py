"""The registry's exceptions."""


class RegistryError(Exception):
    """The registry cannot do what was asked."""


class NotFoundError(RegistryError):
    """There is no such model, version, alias, report or key."""


class UnavailableError(RegistryError):
    """The database or the artifact store cannot be reached, or is not ready for this program."""


class ArtifactError(RegistryError):
    """An artifact is missing, damaged or of an unknown format."""


class DiskError(UnavailableError):
    """This machine's own disk cannot be written to."""
