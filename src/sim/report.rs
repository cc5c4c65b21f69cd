//! What an experiment found.

use serde::Serialize;

/// A figure to hold against a paper's, if the paper gives one.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Row {
    pub figure: String,
    pub paper: Option<f64>,
    pub measured: f64,
}

/// Several measures of several contenders.
#[derive(Debug)]
pub(crate) struct Table {
    pub title: String,
    pub columns: &'static [&'static str],
    pub lines: Vec<(String, Vec<f64>)>,
}

impl Table {
    pub(super) fn new(title: impl Into<String>, columns: &'static [&'static str]) -> Self {
        Self {
            title: title.into(),
            columns,
            lines: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, label: impl Into<String>, values: impl Into<Vec<f64>>) {
        self.lines.push((label.into(), values.into()));
    }
}

/// An axis's label, and how it is divided.
#[derive(Clone, Copy, Debug)]
pub(super) enum Scale {
    Linear(&'static str),
    Log(&'static str),
}

/// One panel of a plot.
#[derive(Debug)]
pub(crate) struct Chart {
    pub(super) title: String,
    pub(super) x: Scale,
    pub(super) y: Scale,
    pub(super) series: Vec<(String, Vec<(f64, f64)>)>,
}

impl Chart {
    pub(super) fn new(title: impl Into<String>, x: Scale, y: Scale) -> Self {
        Self {
            title: title.into(),
            x,
            y,
            series: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, series: &str, x: impl Into<f64>, y: f64) {
        let point = (x.into(), y);
        match self.series.iter_mut().find(|(name, _)| name == series) {
            Some((_, points)) => points.push(point),
            None => self.series.push((series.to_owned(), vec![point])),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Report {
    pub tables: Vec<Table>,
    pub rows: Vec<Row>,
    pub charts: Vec<Chart>,
}

impl Report {
    pub(super) fn row(
        &mut self,
        figure: impl Into<String>,
        paper: impl Into<Option<f64>>,
        measured: f64,
    ) {
        self.rows.push(Row {
            figure: figure.into(),
            paper: paper.into(),
            measured,
        });
    }

    /// The rows, and then each cell of the tables as a row.
    pub fn all_rows(&self) -> Vec<Row> {
        let mut rows = self.rows.clone();
        for table in &self.tables {
            for (label, values) in &table.lines {
                rows.extend(
                    table
                        .columns
                        .iter()
                        .zip(values)
                        .map(|(column, &measured)| Row {
                            figure: format!("{}; {label}: {column}", table.title),
                            paper: None,
                            measured,
                        }),
                );
            }
        }
        rows
    }
}
