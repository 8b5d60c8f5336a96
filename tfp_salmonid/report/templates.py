"""The HTML templates beside this file. Whatever is put into one is escaped."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from tfp_salmonid.report.text import number


def filled(template: str, /, **values: object) -> str:
    pages = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    pages.filters["number"] = number
    return pages.get_template(template).render(**values)
