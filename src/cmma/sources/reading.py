"""The former name of `ExtractedRows`."""

from cmma.sources.extracted import ExtractedRows

Reading = ExtractedRows
