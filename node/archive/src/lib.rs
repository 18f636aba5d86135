//! Moving the data of a whole cluster in and out: backups, exports and imports.
