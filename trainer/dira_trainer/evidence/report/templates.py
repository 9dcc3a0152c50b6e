"""Filling in a page's template. Users' text is escaped, and every page extends base.html."""

import jinja2


def filled(package: str, template: str, /, **values: object) -> str:
    homes = (package, "dira_trainer.evidence.report")
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(home, "") for home in homes]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(values)
