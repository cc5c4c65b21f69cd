//! What an experiment found.

mod mean;

use serde::Serialize;

pub(crate) use self::mean::Mean;

/// A figure to hold against a paper's, if the paper gives one.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Row {
    pub figure: String,
    pub paper: Option<f64>,
    pub measured: f64,
    /// Both are present if `measured` is the mean of several trials.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub standard_error: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trials: Option<u32>,
}

impl Row {
    fn new(figure: String, paper: Option<f64>, mean: Mean) -> Self {
        let standard_error = mean.standard_error();
        Self {
            figure,
            paper,
            measured: mean.value,
            standard_error,
            trials: standard_error.and(Some(mean.trials)),
        }
    }
}

/// Several measures of several contenders.
#[derive(Debug)]
pub(crate) struct Table {
    pub title: String,
    pub columns: &'static [&'static str],
    pub lines: Vec<(String, Vec<Mean>)>,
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
        let means: Vec<Mean> = values.into().into_iter().map(Mean::from).collect();
        self.add_means(label, &means);
    }

    pub(super) fn add_means(&mut self, label: impl Into<String>, means: &[Mean]) {
        self.lines.push((label.into(), means.to_vec()));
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
    pub(super) series: Vec<(String, Vec<(f64, Mean)>)>,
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
        self.add_mean(series, x, y.into());
    }

    pub(super) fn add_mean(&mut self, series: &str, x: impl Into<f64>, y: Mean) {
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
        self.mean_row(figure, paper, measured.into());
    }

    pub(super) fn mean_row(
        &mut self,
        figure: impl Into<String>,
        paper: impl Into<Option<f64>>,
        mean: Mean,
    ) {
        self.rows.push(Row::new(figure.into(), paper.into(), mean));
    }

    /// The rows, and then each cell of the tables as a row.
    pub fn all_rows(&self) -> Vec<Row> {
        let mut rows = self.rows.clone();
        for table in &self.tables {
            for (label, means) in &table.lines {
                rows.extend(table.columns.iter().zip(means).map(|(column, &mean)| {
                    Row::new(format!("{}; {label}: {column}", table.title), None, mean)
                }));
            }
        }
        rows
    }
}
