"""Run an `esphome` command for each line of JSON on standard input, and print its exit status.

Imports take most of a command's time, so they are done once, and each command is a fork.
"""

import json
import os
import sys
import warnings
from importlib import import_module

# As in Home Assistant's add-on, kriglet cannot be imported. What the component's own Python is
# warned of is an error.
sys.modules["kriglet"] = None
warnings.filterwarnings("error", module=r"esphome\.components\.kriglet")
for name in ("__main__", "config", "components.sensor", "components.binary_sensor"):
    import_module(f"esphome.{name}")
for name in ("aioesphomeapi", "requests"):
    import_module(name)

for line in sys.stdin:
    arguments, folder, environment, outputs = json.loads(line)
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    for descriptor, path in enumerate([os.devnull, *outputs]):
        os.dup2(os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC), descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["esphome", *arguments]
    sys.exit(sys.modules["esphome.__main__"].main())
