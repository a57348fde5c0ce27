//! Medians, and tables in Markdown.

use std::fmt;

/// A median, with half the distance between the quartiles.
#[derive(Clone, Copy, Debug)]
pub struct Figure {
    pub median: f64,
    pub spread: f64,
}

impl FromIterator<f64> for Figure {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Self {
        let mut samples: Vec<_> = samples.into_iter().collect();
        samples.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| samples[samples.len() * quarter / 4]);
        Self {
            median,
            spread: (high - low) / 2.0,
        }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(0);
        write!(f, "{:.digits$} ±{:.digits$}", self.median, self.spread)
    }
}

/// Prints its heading before its first row, and each row as it comes.
pub struct Table(Option<&'static str>);

impl Table {
    /// The columns are parted by ` | `, here and in rows.
    pub fn new(columns: &'static str) -> Self {
        Self(Some(columns))
    }

    pub fn row(&mut self, cells: fmt::Arguments) {
        if let Some(columns) = self.0.take() {
            println!(
                "\n| {columns} |\n{}|",
                "|---".repeat(columns.split('|').count())
            );
        }
        println!("| {cells} |");
    }
}

pub fn mebibytes(bytes: usize) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// With commas between the thousands.
pub fn count(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}
