"""A report page, parsed."""

from html.parser import HTMLParser

from fem_pickle.report.page import write_report


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.tags, self.text = folder, [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, name, attribute):
        return [attributes[attribute] for tag, attributes in self.tags if tag == name]


def page_of(outcome, folder):
    write_report(outcome, folder)
    return Page(folder)
