"""From format 2 to format 3."""

import re
from typing import Any

from online_sqn.store.format.migrations.parts import specs

_MONGODB_WRAPPER = re.compile(r"\.\$(?:number(?:Int|Long|Double|Decimal)|oid)$")


def migrate(tree: Any, kind: str) -> None:
    for spec in specs(tree, kind):
        _alias_mongodb_columns(spec["schema"])
        # Format 2 kept the rules of format 1 for such a model, and knew it by this field.
        if not spec["schema"]["yearly"]:
            _keep_rules_of_format_1(spec)


def _alias_mongodb_columns(schema: Any) -> None:
    """Format 1 learned {"qty": {"$numberLong": "7"}} as "qty.$numberLong". It is now "qty"."""
    wrapped = filter(_MONGODB_WRAPPER.search, schema["columns"])
    schema["aliases"] = {name: _MONGODB_WRAPPER.sub("", name) for name in wrapped}


def _keep_rules_of_format_1(spec: Any) -> None:
    spec["schema"]["reads_quoted_numbers"] = False
    spec["old_defaults"] = ["keep_case"]
    if spec["settings"]["layer"] == "sampled":
        spec["old_defaults"].append("layer")
