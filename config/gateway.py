"""The site file's `[gateway]` table: how the field's messages are spelled."""

from config.schema import Section


class Gateway(Section):
    pass
