"""The report: its sections in order, built from a result alone."""

from cmma._result import Result
from cmma._text import in_prose
from cmma.report import _record, _summary
from cmma.report._blocks import Section
from cmma.report._candidate import candidate_section
from cmma.report._points import TrialPoints


class Report:
    def __init__(self, result: Result) -> None:
        self.result = result
        run = result.run
        self.title = f"North star for {in_prose(result.kpi)}"
        if run:
            self.title += f" · {'ad-hoc run of ' if run.ad_hoc else ''}{run.started:%Y-%m-%d}"
        points = TrialPoints(result)
        self.answer = _summary.answer(result)
        self.ranking = _summary.ranking(result)
        self.relevance = _summary.relevance({name: c.relevance for name, c in result.candidates.items()})
        self.candidates = [candidate_section(result, name, points) for name in result.candidates]
        self.quality = _record.data_quality(result.quality, result.excluded)
        self.trend = _record.trend(result)

    @property
    def sections(self) -> list[Section]:
        middle = [self.ranking, self.relevance, *self.candidates, self.quality]
        return [self.answer, *middle, *self.trend, _record.provenance(self.result)]
