"""The race's plot."""

ROW = 22
LEFT = 250
LONGEST_BAR = 400


def bars(micros: dict[tuple[str, str], float]) -> str:
    """CPU per request by case and server, as SVG."""
    scale = LONGEST_BAR / max(micros.values())
    shapes = ['<text x="12" y="24" font-weight="bold">CPU per request, in microseconds (less is better)</text>']
    y, last_case = 26, None
    for (case, server), value in micros.items():
        y += ROW if case == last_case else ROW + 12
        if case != last_case:
            shapes.append(f'<text x="12" y="{y}" font-weight="bold">{case}</text>')
        colour = "#2563eb" if server.startswith("tiergate") else "#9ca3af"
        shapes += [
            f'<text x="{LEFT - 8}" y="{y}" text-anchor="end">{server}</text>',
            f'<rect x="{LEFT}" y="{y - 13}" width="{value * scale:.0f}" height="17" fill="{colour}"/>',
            f'<text x="{LEFT + value * scale + 6:.0f}" y="{y}">{value:.1f}</text>',
        ]
        last_case = case
    size = f'width="{LEFT + LONGEST_BAR + 60}" height="{y + ROW}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#111827">'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
