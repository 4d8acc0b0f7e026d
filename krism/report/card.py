"""A cube's card in a notebook: a few lines and a thumbnail, with no script or style sheet."""

import jinja2

from krism.cube.factors import Factors
from krism.report.details import heading_and_details
from krism.report.pictures import colour_picture

_CARD = """\
<div style="display: flex; flex-wrap: wrap; gap: 1em; align-items: flex-start">
  <img src="{{ picture }}" alt="The scene in colour"
    style="width: 220px; image-rendering: pixelated">
  <div>
    <b>{{ sample or "LowRankCube" }}</b><br>
    {{ cube.shape[0] }} × {{ cube.shape[1] }} pixels, {{ cube.shape[2] }} bands,
    {{ "%.4g" % cube.wavelengths_nm[0] }}–{{ "%.4g" % cube.wavelengths_nm[-1] }} nm<br>
    rank {{ cube.rank }}, {{ cube.units }}
    {% if cube.estimated_rmse is not none %}
    <br>estimated RMS error {{ "%.2g" % cube.estimated_rmse }} ({{ cube.units }})
    {% endif %}
    {% if notes %}<br><i>{{ notes }}</i>{% endif %}
    {% for warning in cube.warnings %}
    <br><b style="color: #c8322b">Warning:</b> {{ warning }}
    {% endfor %}
    {% if details %}
    <details><summary>Provenance</summary>
      {% for label, text in details %}{{ label }}: {{ text }}<br>{% endfor %}
    </details>
    {% endif %}
  </div>
</div>
"""


def card(cube: Factors) -> str:
    picture = colour_picture(cube.rgb("auto"), 220)
    template = jinja2.Template(_CARD, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return template.render(cube=cube, picture=picture, **heading_and_details(cube.provenance))
