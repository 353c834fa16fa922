// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The chart of the median round trip against the payload's size.

use anyhow::Result;
use plotters::prelude::*;

use crate::case::{Load, Path, SIZES};
use crate::report::Results;

/// In colours that stay apart under colour blindness.
const LINES: [(Path, RGBColor); 6] = [
    (Path::RpcVsock, RGBColor(213, 94, 0)),
    (Path::RawVsock, RGBColor(230, 159, 0)),
    (Path::BetweenNoPolling, RGBColor(86, 180, 233)),
    (Path::Within, RGBColor(0, 158, 115)),
    (Path::Linux, RGBColor(0, 0, 0)),
    (Path::Between, RGBColor(0, 114, 178)),
];

pub fn draw(results: &Results, file: &std::path::Path) -> Result<()> {
    let points = |path: Path| -> Vec<(usize, f64)> {
        let point = |(index, &bytes): (usize, &u32)| {
            Some((index, results.figures(path, Load::Bytes(bytes))?.median_us))
        };
        SIZES.iter().enumerate().filter_map(point).collect()
    };
    let times = || LINES.iter().flat_map(|(path, _)| points(*path)).map(|(_, time)| time);
    let (lowest, highest) = (times().fold(100.0, f64::min), times().fold(100.0, f64::max));

    let area = SVGBackend::new(file, (720, 440)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(
            format!("Median round trip under {}", results.accelerator.to_uppercase()),
            ("sans-serif", 22),
        )
        .margin(12)
        .margin_right(36)
        .x_label_area_size(44)
        .y_label_area_size(70)
        .build_cartesian_2d(0..SIZES.len() - 1, (lowest / 1.5..highest * 1.5).log_scale())?;
    chart
        .configure_mesh()
        .label_style(("sans-serif", 15))
        .x_desc("payload")
        .y_desc("microseconds")
        .x_label_formatter(&|&index| Load::Bytes(SIZES[index]).to_string())
        .y_label_formatter(&|time| format!("{time:.0}"))
        .draw()?;
    for (path, colour) in LINES {
        let style = colour.filled().stroke_width(2);
        let line = chart.draw_series(LineSeries::new(points(path), style).point_size(3))?;
        line.label(path.name())
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}
