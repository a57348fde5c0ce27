//! Cost against rule count, for the IPv4 mitigation sets.

use std::path::Path;

use plotters::prelude::*;

use crate::figures::{Figure, count};
use crate::packets::Row;
use crate::sets::Kind;

type Pick = fn(&Row) -> Option<Figure>;

pub fn draw(rows: &[Row], path: &Path) -> anyhow::Result<()> {
    let series: [(&str, RGBColor, Pick); 4] = [
        ("nftables, a rule each", RGBColor(204, 121, 167), |row| {
            row.nftables[0]
        }),
        ("nftables, an interval set", RGBColor(230, 159, 0), |row| {
            row.nftables[1]
        }),
        (
            "xdp-filter, addresses only",
            RGBColor(120, 120, 120),
            |row| Some(row.xdp_filter),
        ),
        ("isis-agent", RGBColor(0, 114, 178), |row| Some(row.ours)),
    ];
    let font = ("sans-serif", 17);
    let area = SVGBackend::new(path, (760, 440)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(30)
        .x_label_area_size(45)
        .y_label_area_size(85)
        .build_cartesian_2d((10.0..1e5).log_scale(), (5.0..1e6).log_scale())?;
    let label = |value: &f64| count(value.round() as usize);
    chart
        .configure_mesh()
        .light_line_style(WHITE)
        .label_style(font)
        .x_desc("rules")
        .y_desc("nanoseconds a packet")
        .x_label_formatter(&label)
        .y_label_formatter(&label)
        .draw()?;
    for (name, colour, pick) in series {
        let rows = rows
            .iter()
            .filter(|row| row.set.kind == Kind::Mitigation { ipv6: false });
        let points = rows.filter_map(|row| Some((row.set.size as f64, pick(row)?.median)));
        let style = colour.filled().stroke_width(2);
        chart
            .draw_series(LineSeries::new(points, style).point_size(4))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .background_style(WHITE)
        .label_font(font)
        .draw()?;
    Ok(area.present()?)
}
