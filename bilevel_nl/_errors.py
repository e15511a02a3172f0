"""The one public exception. It stays in this module, which pickles name."""


class InputError(ValueError):
    """A file or an option that cannot be read. The message names the cause and the cure."""
