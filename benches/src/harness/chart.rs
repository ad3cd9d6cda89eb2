//! A plain SVG bar chart, with one panel for each measure.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::race::{Measure, Role, Row};
use super::table::number;

const NAMES_WIDTH: usize = 170;
const PANEL_WIDTH: usize = 290;
/// Leaves room in the panel for the figure after the bar.
const LONGEST_BAR: f64 = 220.0;
const LINE: usize = 24;
/// The background is the page's, so both colours are mid-tones that show on white and on black.
const GREY: &str = "#768390";
const BLUE: &str = "#2f81f7";

pub fn write(file: &Path, title: &str, panels: &[Measure], rows: &[Row]) -> Result<()> {
    let has_figures = |row: &&Row| panels.iter().any(|panel| row.get(panel.title).is_some());
    let rows: Vec<_> = rows.iter().filter(has_figures).collect();
    let (width, height) = (NAMES_WIDTH + PANEL_WIDTH * panels.len(), LINE * (rows.len() + 3));
    let baseline = |index: usize| LINE * (index + 3);

    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="14" fill="{GREY}">"#
        ),
        format!("<title>{title}</title>"),
        text(8, LINE - 6, "", title),
    ];
    for (index, row) in rows.iter().enumerate() {
        let remark = if row.role == Role::Reference { " (in memory)" } else { "" };
        let name = format!("{}{remark}", row.name);
        svg.push(text(NAMES_WIDTH - 10, baseline(index), r#" text-anchor="end""#, &name));
    }
    for (place, panel) in panels.iter().enumerate() {
        let x = NAMES_WIDTH + PANEL_WIDTH * place;
        svg.push(text(x, 2 * LINE, r#" font-weight="bold""#, panel.title));
        let largest = rows.iter().filter_map(|row| row.get(panel.title)).fold(0.0, f64::max);
        for (index, row) in rows.iter().enumerate() {
            let Some(figure) = row.get(panel.title) else { continue };
            let length = (figure / largest * LONGEST_BAR).ceil() as usize;
            svg.push(bar(x, baseline(index), length, row.role));
            svg.push(text(x + length + 6, baseline(index), "", &number(figure)));
        }
    }
    svg.push("</svg>\n".into());
    fs::write(file, svg.join("\n")).with_context(|| format!("cannot write {}", file.display()))
}

fn text(x: usize, baseline: usize, attributes: &str, words: &str) -> String {
    format!(r#"<text x="{x}" y="{baseline}"{attributes}>{words}</text>"#)
}

fn bar(x: usize, baseline: usize, length: usize, role: Role) -> String {
    let (fill, opacity) = match role {
        Role::Subject => (BLUE, 1.0),
        Role::Peer => (GREY, 1.0),
        Role::Reference => (GREY, 0.5),
    };
    let y = baseline - 13;
    format!(
        r#"<rect x="{x}" y="{y}" width="{length}" height="16" fill="{fill}" opacity="{opacity}"/>"#
    )
}
