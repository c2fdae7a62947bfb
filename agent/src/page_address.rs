//! The file in the data dir that tells `lookback ui` where the running agent's page is.

use std::fs;
use std::path::{Path, PathBuf};

use lookback_core::{Result, json_file};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const FILE_NAME: &str = "page.json";

/// Where a running agent's page is.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PageAddress {
    /// The address to open. The token is in its fragment, which a browser sends to no server.
    pub url: String,
}

impl PageAddress {
    /// Reads what the agent of this data dir wrote when it started.
    pub fn find(data_dir: &Path) -> Result<Option<Self>> {
        json_file::read(&data_dir.join(FILE_NAME))
    }
}

/// Remembers the file that this agent has written, so that it removes no other agent's.
#[derive(Default)]
pub(crate) struct AddressFile {
    written: Mutex<Option<PathBuf>>,
}

impl AddressFile {
    pub(crate) fn publish(&self, data_dir: &Path, address: &PageAddress) -> Result<()> {
        let path = data_dir.join(FILE_NAME);
        json_file::write(&path, address)?;
        *self.written.lock() = Some(path);
        Ok(())
    }

    pub(crate) fn withdraw(&self) {
        if let Some(path) = self.written.lock().take() {
            let _ = fs::remove_file(path);
        }
    }
}
