"""One report model, rendered as HTML and as Markdown artifacts. Private."""
