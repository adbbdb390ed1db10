//! The options of an MQTT source.

use std::time::Duration;

use arrowmill_core::Secret;
use arrowmill_formats::{ByteSize, Error, Interval, ReadOptions, Result};
use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::builders::tls_setters;
use crate::retry::Retry;
use crate::tls::TlsOptions;

/// The most bytes in any text of the protocol.
pub(super) const LONGEST_TEXT: usize = u16::MAX as usize;

/// What to subscribe to, and how to read the messages.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[non_exhaustive]
pub struct MqttSourceOptions {
    /// The topics to subscribe to, beside the one in the URL's path. `+` stands for one level, and
    /// a last `#` for any number.
    #[setters(skip)]
    pub(super) topics: Vec<String>,
    /// The quality of service: 0, 1 (the default) or 2. With 0 a message may be lost.
    pub(super) qos: Option<u8>,
    /// Whether a new subscription starts with the broker's retained messages. By default it does.
    pub(super) retained: Option<bool>,
    /// The name of the column that holds each message's topic. The default is `topic`.
    #[setters(into)]
    pub(super) topic_column: Option<String>,
    /// The name to log in with, instead of the URL's.
    #[setters(into)]
    pub(super) user: Option<String>,
    /// The password to log in with, instead of the URL's.
    #[setters(into)]
    pub(super) password: Option<Secret>,
    /// The name of the session at the broker. By default it is derived from the names of the job
    /// and the source.
    #[setters(into)]
    pub(super) client_id: Option<String>,
    /// Discard the session with the messages that wait in it, and keep none while the job is away.
    pub(super) clean_session: bool,
    /// MQTT 5: how long the broker keeps the session while the job is away. By default, for good.
    #[setters(into)]
    pub(super) session_expiry: Option<Interval>,
    /// The version of MQTT. By default it is 5, or 3.1.1 if the broker refuses that.
    pub(super) protocol: Option<MqttProtocol>,
    /// The silence after which either side takes the other for gone. The default is 30s.
    #[setters(into)]
    pub(super) keep_alive: Option<Interval>,
    /// The most memory for messages that are not yet committed. The default is the size of two
    /// commits, at most 32MiB.
    #[setters(into)]
    pub(super) buffer: Option<ByteSize>,
    /// What happens when `buffer` is full: `wait` (the default) or `drop`.
    pub(super) overload: Option<Overload>,
    /// How to try again when the broker cannot be reached. Once the job has connected, it tries
    /// without end unless `retry.attempts` is set.
    pub(super) retry: Retry,
    /// The certificates for `mqtts://`.
    #[serde(flatten)]
    pub(super) tls: TlsOptions,
    /// How to read a payload.
    #[serde(flatten)]
    pub(super) read: ReadOptions,
}

/// A version of MQTT.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum MqttProtocol {
    /// MQTT 3.1.1.
    #[serde(rename = "3.1.1")]
    V3,
    /// MQTT 5.
    #[serde(rename = "5")]
    V5,
}

/// What a source does when messages come faster than the sinks take them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Overload {
    /// Leave them with the broker until there is room.
    Wait,
    /// Drop the new ones, and count them in the report.
    Drop,
}

tls_setters!(MqttSourceOptions, tls);

impl MqttSourceOptions {
    /// Subscribes to these topics, which may have wildcards.
    #[must_use]
    pub fn topics(mut self, topics: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.topics = topics.into_iter().map(Into::into).collect();
        self
    }

    pub(super) fn keep_alive_seconds(&self) -> u64 {
        self.keep_alive.map_or(30, |it| Duration::from(it).as_secs())
    }

    /// Refuses a value that the protocol cannot carry, and an option that would do nothing.
    pub(super) fn check(&self) -> Result<()> {
        let is_unfit = |text: &String| text.is_empty() || text.len() > LONGEST_TEXT;
        let has_no_expiry = self.clean_session || self.protocol == Some(MqttProtocol::V3);
        let (option, cause) = if self.qos.is_some_and(|qos| qos > 2) {
            ("qos", "must be 0, 1 or 2")
        } else if !(1..=u16::MAX.into()).contains(&self.keep_alive_seconds()) {
            ("keep_alive", "must be from 1s to 18h")
        } else if self.client_id.as_ref().is_some_and(is_unfit) {
            ("client_id", "must have from 1 to 65535 bytes")
        } else if self.topic_column.as_ref().is_some_and(String::is_empty) {
            ("topic_column", "must not be empty")
        } else if self.session_expiry.is_some() && has_no_expiry {
            ("session_expiry", "does not apply with `clean_session` or to MQTT 3.1.1")
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("`{option}` {cause}")).under(option))
    }
}

impl From<ReadOptions> for MqttSourceOptions {
    fn from(read: ReadOptions) -> Self {
        Self { read, ..Self::default() }
    }
}
