//! Markdown tables.

use super::race::{Measure, Role, Row};

/// Prints the rows that have a figure in any of `columns`, or nothing if none has.
pub fn print(title: &str, note: &str, columns: &[Measure], rows: &[Row]) {
    let has_figures = |row: &&Row| columns.iter().any(|column| row.get(column.title).is_some());
    let shown: Vec<_> = rows.iter().filter(has_figures).collect();
    if shown.is_empty() {
        return;
    }
    println!("\n### {title}\n\n{note}\n");
    print_line("", columns.iter().map(|column| column.title.into()));
    print_line("---", columns.iter().map(|_| "--:".into()));
    for row in shown {
        let emphasis = match row.role {
            Role::Subject => "**",
            Role::Peer => "",
            Role::Reference => "*",
        };
        let name = format!("{emphasis}{}{emphasis}", row.name);
        print_line(&name, columns.iter().map(|column| cell(row, column, rows)));
    }
}

fn print_line(first: &str, cells: impl Iterator<Item = String>) {
    println!("| {first} | {} |", cells.collect::<Vec<_>>().join(" | "));
}

fn cell(row: &Row, column: &Measure, rows: &[Row]) -> String {
    let Some(figure) = row.get(column.title) else { return "-".into() };
    let peers = rows.iter().filter(|row| row.role == Role::Peer);
    let cost = |figure: f64| if column.is_rate { figure.recip() } else { figure };
    match peers.filter_map(|peer| peer.get(column.versus?)).map(cost).min_by(f64::total_cmp) {
        Some(best) if best > 0.0 => {
            format!("{} ({}×)", number(figure), number(cost(figure) / best))
        }
        _ => number(figure),
    }
}

/// A figure with no more decimals than a benchmark can vouch for.
pub fn number(figure: f64) -> String {
    match figure {
        100.0.. => grouped(figure.round() as u64),
        // Counts, and clock readings, which have no decimals to show.
        10.0.. if figure.fract() == 0.0 => grouped(figure as u64),
        10.0.. => format!("{figure:.1}"),
        0.1.. => format!("{figure:.2}"),
        _ => format!("{figure:.3}"),
    }
}

/// `1234567` as `1,234,567`.
pub fn grouped(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
