"""Print docs/options.md from the options' definitions.

python scripts/options_page.py > docs/options.md
"""

from bilevel_nl._core.options import describe_options
from bilevel_nl._frontends.cli.arguments import USAGE

PAGE = """\
# Options

<!-- Made by scripts/options_page.py. -->

Write an option as `name=value` on the command line or in the environment variable `bilevel_nl_options`, as
`options={{...}}` in Pyomo, or as a keyword of `bilevel_nl.solve`. The command line overrides the environment,
which overrides a model's own `option bilevel_nl_options`. Names ignore case, and `name=?` prints a value.

Where there is a list, the first is the default.

| Option | Values | Meaning |
| --- | --- | --- |
{rows}

## The command

```text
{usage}
```
"""

if __name__ == "__main__":
    rows = (f"| `{name}` | {values} | {meaning} |" for name, values, meaning in describe_options())
    print(PAGE.format(rows="\n".join(rows), usage=USAGE), end="")
