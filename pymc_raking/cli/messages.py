"""The library's errors and warnings, in the command's terms."""

import re

from pymc_raking.cli.fitting import FILE_OPTIONS, PANEL_OPTIONS, REPLICATE_OPTIONS


def one_line(message: str) -> str:
    """A library message, with options spelled as flags."""
    message = message.replace("read_table(labels=False)", "--no-labels")
    message = message.replace(", and see panel.item_nonresponse", "")
    message = re.sub(r"(density=)?Chain\(log=\[(.*?)\]\)", r"--log \2", message)
    message = re.sub(r"density=(\w+)\(\)", lambda x: f"--density {x[1].lower()}", message)
    message = re.sub(r"missing=\{.*?: (\[.*?\])\}", r"missing=\1", message)

    def flag(match: re.Match[str]) -> str:
        values = re.sub(r"[\[\]()]|,(?= )", "", match[2] or "")
        return f"--{match[1].replace('_', '-')} {values}".strip()

    message = re.sub(r"(?<![\w'])type=", "replicate_type=", message)
    others = "missing", "assumption", "link", "log", "replicates", "replicate_type", "by"
    names = "|".join([*PANEL_OPTIONS, *FILE_OPTIONS, *REPLICATE_OPTIONS, *others])
    return " ".join(
        re.sub(rf"(?<![\w'])({names})=(\[.*?\]|\(.*?\)|'.*?')?", flag, message).splitlines()
    )
