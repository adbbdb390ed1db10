//! The options of the MySQL source and sink.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::settings::ConnectOptions;
use crate::builders::tls_setters;
use crate::relational::read::{SelectOptions, select_setters};
use crate::relational::write::{ActionOptions, WriteOptions, action_setters, write_setters};
use crate::tls::TlsOptions;

/// What is read from MySQL or MariaDB.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct MySqlSourceOptions {
    #[serde(flatten)]
    pub(super) select: SelectOptions,
    #[serde(flatten)]
    pub(super) connect: ConnectOptions,
}

/// How rows are written to MySQL or MariaDB.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct MySqlSinkOptions {
    #[serde(flatten)]
    pub(super) write: WriteOptions,
    #[serde(flatten)]
    pub(super) action: ActionOptions,
    #[serde(flatten)]
    pub(super) connect: ConnectOptions,
}

macro_rules! connect_setters {
    ($options:ty) => {
        impl $options {
            /// How long to wait for a connection. By default 10 seconds.
            pub fn connect_timeout(mut self, patience: Duration) -> Self {
                self.connect.connect_timeout = Some(patience.into());
                self
            }

            /// How long to wait for any one answer of the server. By default there is no limit.
            pub fn timeout(mut self, patience: Duration) -> Self {
                self.connect.timeout = Some(patience.into());
                self
            }

            /// Whom to trust over TLS, and who we are.
            pub fn tls(mut self, tls: TlsOptions) -> Self {
                self.connect.tls = tls;
                self
            }
        }
        tls_setters!($options, connect.tls);
    };
}

select_setters!(MySqlSourceOptions, select);
connect_setters!(MySqlSourceOptions);
write_setters!(MySqlSinkOptions, write);
action_setters!(MySqlSinkOptions, action);
connect_setters!(MySqlSinkOptions);
