"""A plugin of asv's, named in ``asv.conf.json``. It changes what is published, and no result."""

from collections.abc import Iterator
from typing import Any

from asv import util
from asv.benchmarks import Benchmarks
from asv.commands import publish
from asv.config import Config
from asv.results import Results, iter_results

#: asv would begin a new series whenever one of these changes, as they do on hosted runners.
DRIFTING = ("os", "ram", "num_cpu")

_results, _run = publish.Publish.iter_results, publish.Publish.run


def by_processor(*arguments: Any) -> Iterator[Results]:
    for result in _results(*arguments):
        for key in DRIFTING:
            result.params.pop(key, None)
        result.params["processor"] = result.params.pop("cpu", "")  # a legend leaves "cpu" out
        yield result


class Measured(Benchmarks):
    """The benchmarks that have a result. asv would show a blank tile for each of the others."""

    @classmethod
    def load(cls, conf: Config) -> Benchmarks:
        known = Benchmarks.load(conf)
        measured = {
            name
            for result in iter_results(conf.results_dir)
            for name in result.get_result_keys(known)
            if not all(map(util.is_na, result.get_result_value(name, known[name]["params"])))
        }
        return known.filter_out(known.keys() - measured)


def with_links(conf: Config, **keywords: Any) -> None:
    if conf.project_url:
        conf.show_commit_url = f"{conf.project_url.rstrip('/')}/commit/"
    _run(conf, **keywords)


def setup() -> None:
    """asv calls this when it loads the plugin. It has no hooks for these changes."""
    publish.Publish.iter_results = staticmethod(by_processor)
    publish.Publish.run = staticmethod(with_links)
    publish.Benchmarks = Measured
