"""Show doctests as code in the reference. Markdown would read `>>>` as a quotation."""

import re

import griffe


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj, **details):
        if obj.docstring:
            doctest = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
            obj.docstring.value = doctest.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
