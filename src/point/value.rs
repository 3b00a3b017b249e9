//! Values, their quality, and the latest sample of a point.

use std::time::Instant;

use serde::Serialize;

/// A value, which means something only beside its point's [`Kind`](super::Kind).
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// A number's steps, an enum's code, or a bool as 0 or 1.
    Int(i64),
    /// Always finite.
    Float(f64),
    Text(Box<str>),
}

/// How far a point can be trusted. The numbers are those of the quality registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Quality {
    Good = 0,
    Waiting = 1,
    Stale = 2,
    Fault = 3,
    Absent = 4,
}

impl Quality {
    pub fn name(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Waiting => "waiting",
            Self::Stale => "stale",
            Self::Fault => "fault",
            Self::Absent => "absent",
        }
    }
}

/// A good value, or the quality that says why there is none.
pub type Reading = Result<Value, Quality>;

/// What is known of one point.
#[derive(Clone, Debug)]
pub struct Sample {
    pub(super) quality: Quality,
    pub(super) last_good: Option<Value>,
    pub(super) read_at: Option<Instant>,
}

impl Sample {
    pub(super) const WAITING: Self =
        Self { quality: Quality::Waiting, last_good: None, read_at: None };

    pub fn quality(&self) -> Quality {
        self.quality
    }

    /// The value, if it is good.
    #[inline]
    pub fn value(&self) -> Option<&Value> {
        self.last_good.as_ref().filter(|_| self.quality == Quality::Good)
    }

    /// The latest value that was good. It is no reading: show it only where a site asks for that.
    pub fn last_good(&self) -> Option<&Value> {
        self.last_good.as_ref()
    }

    /// When the device last gave a good value.
    pub fn read_at(&self) -> Option<Instant> {
        self.read_at
    }

    /// For an alarm: whether it stands. Losing quality never clears one.
    pub fn is_raised(&self) -> bool {
        self.last_good == Some(Value::Int(1))
    }
}
