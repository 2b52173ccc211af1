"""A check on the internals of other packages that we rely on."""

from importlib.metadata import version


def require_hooks(package: str, owner: object, *names: str) -> None:
    """Raise unless `owner`, a class or an object of `package`, still has each of `names`."""
    if missing := [name for name in names if not hasattr(owner, name)]:
        kind = owner if isinstance(owner, type) else type(owner)
        raise ImportError(
            f"cdash-plans cannot work with {package} {version(package)}, whose {kind.__name__} "
            f"lacks {', '.join(missing)}. Install cdash-plans again, to get a version that fits"
        )
