"""Reading pages back, as a browser would."""

import base64
import html.parser
from xml.etree import ElementTree


class Html(html.parser.HTMLParser):
    """A page's tags, its text, the addresses in it, and the text of each figure by its title."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.texts, self.addresses, self.figures = set(), [], [], {}
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.tags.add(tag)
        self.addresses += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img" and attributes["src"].startswith("data:"):
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.figures[attributes["alt"]] = [text.text for text in svg.findall(".//{*}text")]

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def is_self_contained(self):
        return all(address.startswith(("data:", "#")) for address in self.addresses)
