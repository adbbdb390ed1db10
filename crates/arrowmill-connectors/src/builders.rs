//! The builder methods that several connectors have, so that each has one signature and one meaning.

/// Gives a source or a sink the named methods, which pass to those of its field `options`.
macro_rules! shortcuts {
    ($owner:ty: $($name:ident),+) => {
        impl $owner {
            $($crate::builders::shortcuts!(@$name);)+
        }
    };
    (@table) => {
        /// The table or view to read, as `name` or `schema.name`.
        pub fn table(mut self, name: impl Into<String>) -> Self {
            self.options = self.options.table(name);
            self
        }
    };
    (@query) => {
        /// What to read, in the server's own query language.
        pub fn query(mut self, query: impl Into<String>) -> Self {
            self.options = self.options.query(query.into());
            self
        }
    };
    (@mode) => {
        /// What happens to the rows that are there already. By default they stay.
        pub fn mode(mut self, mode: arrowmill_core::Mode) -> Self {
            self.options = self.options.mode(mode);
            self
        }
    };
    (@key) => {
        /// The columns that identify a row in an upsert. By default, the primary key or the `_id`.
        pub fn key(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
            self.options = self.options.key(columns);
            self
        }
    };
    (@new_columns) => {
        /// What to do with a column that the target lacks. By default a table fails the run, and a
        /// search index adds it.
        pub fn new_columns(mut self, new_columns: arrowmill_core::NewColumns) -> Self {
            self.options = self.options.new_columns(new_columns);
            self
        }
    };
    (@relative_to_folder) => {
        /// The folder at which the relative paths in the options start, whenever those are set.
        #[doc(hidden)]
        pub fn relative_to(mut self, folder: impl Into<std::path::PathBuf>) -> Self {
            self.folder = folder.into();
            self
        }
    };
    (@relative_to_access) => {
        /// Makes the relative paths in the options, as they are now, start at `folder`.
        #[doc(hidden)]
        pub fn relative_to(mut self, folder: &std::path::Path) -> Self {
            self.options.access.start_paths_at(folder);
            self
        }
    };
}
pub(crate) use shortcuts;

/// Gives a SQL source, whose field `options` has the type `$options`, its common methods.
macro_rules! sql_source_methods {
    ($source:ty, $options:ty) => {
        impl $source {
            /// Sets all options at once. The table or query stays if they name neither.
            pub fn options(mut self, mut options: $options) -> Self {
                let (new, old) = (&mut options.select, self.options.select);
                if new.table.is_none() && new.query.is_none() {
                    (new.table, new.query) = (old.table, old.query);
                }
                self.options = options;
                self
            }
        }
        $crate::builders::shortcuts!($source: table, query);
    };
}
pub(crate) use sql_source_methods;

/// Gives a SQL sink, whose field `options` has the type `$options`, its common methods.
macro_rules! sql_sink_methods {
    ($sink:ty, $options:ty) => {
        impl $sink {
            /// Sets all options at once. The table stays if they name none.
            pub fn options(mut self, mut options: $options) -> Self {
                let table = self.options.write.table.filter(|table| !table.is_empty());
                options.write.table = options.write.table.or(table);
                self.options = options;
                self
            }
        }
        $crate::builders::shortcuts!($sink: mode, key, new_columns);
    };
}
pub(crate) use sql_sink_methods;

/// Gives an options struct setters for its fields `key` and `deletes`, or those of its `$field`.
macro_rules! upsert_setters {
    ($options:ty $(, $field:ident)?) => {
        impl $options {
            /// The columns that identify a row in an upsert. By default, the table's primary key.
            #[must_use]
            pub fn key(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
                self$(.$field)?.key = columns.into_iter().map(Into::into).collect();
                self
            }

            /// In an upsert, a column that is not stored and marks the keys to delete.
            #[must_use]
            pub fn delete_flag(mut self, column: impl Into<String>) -> Self {
                self$(.$field)?.deletes.delete_flag = Some(column.into());
                self
            }

            /// In an upsert, whether to delete every row whose key is not in the input.
            #[must_use]
            pub fn delete_missing(mut self, deletes: bool) -> Self {
                self$(.$field)?.deletes.delete_missing = deletes;
                self
            }
        }
    };
}
pub(crate) use upsert_setters;

/// Gives an options struct a setter for each file of the `TlsOptions` at `$field`.
macro_rules! tls_setters {
    ($options:ty, $($field:ident).+) => {
        impl $options {
            /// A PEM file of the authorities to trust, instead of those that this machine trusts.
            pub fn ca_file(mut self, path: impl Into<std::path::PathBuf>) -> Self {
                self$(.$field)+.ca_file = Some(path.into());
                self
            }

            /// A PEM file with the certificate to show to the server.
            pub fn cert_file(mut self, path: impl Into<std::path::PathBuf>) -> Self {
                self$(.$field)+.cert_file = Some(path.into());
                self
            }

            /// A PEM file with the unencrypted key of `cert_file`, if that does not hold it too.
            pub fn key_file(mut self, path: impl Into<std::path::PathBuf>) -> Self {
                self$(.$field)+.key_file = Some(path.into());
                self
            }
        }
    };
}
pub(crate) use tls_setters;

/// Gives an options struct `column_type`, which adds to its field `types` as a SQL source's does.
macro_rules! column_type_setter {
    ($options:ty) => {
        impl $options {
            /// Declares one column's SQL type, such as `decimal(10,2)`.
            pub fn column_type(
                self,
                column: impl Into<String>,
                sql_type: impl Into<String>,
            ) -> Self {
                use $crate::relational::read::SelectOptions;
                let mut select = SelectOptions { types: self.types, ..Default::default() };
                select.declare(column.into(), sql_type.into());
                Self { types: select.types, ..self }
            }
        }
    };
}
pub(crate) use column_type_setter;

#[cfg(test)]
mod tests {
    /// Builders have no `PartialEq`, but show all their options.
    fn assert_same<T: std::fmt::Debug>(short: T, long: T) {
        assert_eq!(format!("{short:?}"), format!("{long:?}"));
    }

    #[test]
    #[cfg(feature = "mssql")]
    fn a_method_sets_the_option_of_its_name_and_options_keep_the_table() {
        use arrowmill_core::{Mode, NewColumns};

        use crate::mssql::{MssqlSink, MssqlSinkOptions, MssqlSource, MssqlSourceOptions};

        let options = MssqlSinkOptions::default().mode(Mode::Upsert).key(["id"]);
        assert_same(
            MssqlSink::new("", "t").mode(Mode::Upsert).key(["id"]).new_columns(NewColumns::Add),
            MssqlSink::new("", "t").options(options.new_columns(NewColumns::Add)),
        );
        let options = MssqlSourceOptions::default().cursor("id");
        assert_same(
            MssqlSource::new("").table("t").options(options.clone()),
            MssqlSource::new("").query("SELECT 1").options(options.table("t")),
        );
    }

    #[test]
    #[cfg(feature = "mongodb")]
    fn a_columns_type_adds_to_the_type_of_all() {
        use crate::mongodb::MongoSourceOptions;

        let options = MongoSourceOptions::default;
        assert_same(
            options().types("text").column_type("n", "int"),
            options().column_type("*", "text").column_type("n", "int"),
        );
    }

    #[test]
    #[cfg(feature = "mysql")]
    fn certificates_are_set_singly_or_at_once() {
        let options = crate::mysql::MySqlSourceOptions::default;
        let tls = crate::tls::TlsOptions::default().ca_file("a").cert_file("b").key_file("c");
        assert_same(options().ca_file("a").cert_file("b").key_file("c"), options().tls(tls));
    }
}
