//! The user's own statements, which must not end the transaction that they run in.

use arrowmill_formats::{Error, Result};

use super::connect::Session;

/// Runs the statements of the option `option`, each as a batch.
pub(super) async fn run(session: &mut Session, statements: &[String], option: &str) -> Result<()> {
    for statement in statements {
        session.run(statement).await.map_err(|error| error.under(option))?;
        if !session.is_in_transaction().await? {
            return Err(Error::failed(format!(
                "a statement of `{option}` ended the load's transaction, or began another"
            ))
            .with_help("Leave out BEGIN TRANSACTION, COMMIT and ROLLBACK.")
            .under(option));
        }
    }
    Ok(())
}
