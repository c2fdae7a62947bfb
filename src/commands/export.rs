//! `export`.

use std::{
    ffi::OsString,
    io::{self, BufWriter, IsTerminal, Write},
    path::{Path, PathBuf},
};

use clap::{Args, ValueEnum};
use lookback_core::{
    Code, Counter, IoContext, Reading, Recipient, Status, durable::NewFile, text, write_sealed,
    write_tar,
};
use serde_json::json;

use crate::archive::ArchiveArgs;
use crate::arguments::{optional_target, parsed, path_bytes};
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::output::{report_problems, say};
use crate::progress;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// One encrypted file of any size that shows no names; --from reads it
    Sealed,
    /// Plain, not encrypted
    Tar,
    /// A backup@1 document of up to 128 MiB. It lists its paths in clear
    Backup1,
}

/// Write a snapshot, or part of one, to a single file
#[derive(Args)]
#[command(after_help = "Examples:
  lookback export latest photos --output photos.lookback
  lookback mount ~/Photos-then --from photos.lookback
  lookback export latest --format tar | tar -x -C /tmp/out
  lookback export latest --format backup1 --base monday.json --output tuesday.json")]
pub(crate) struct Export {
    /// A snapshot id, or `latest`
    id: String,
    /// What to export [default: everything]
    paths: Vec<OsString>,
    /// A new file, or - [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[arg(long, value_enum, default_value_t = Format::Sealed)]
    format: Format,
    /// backup1: hold only what differs from this document
    #[arg(long, value_name = "FILE")]
    base: Option<PathBuf>,
    /// backup1: seal it to someone else, as their `lookback key did` shows
    #[arg(long, value_name = "DID=KEY", value_parser = parsed::<Recipient>)]
    recipient: Option<Recipient>,
    /// backup1: push it to this provider
    #[arg(long, value_name = "TARGET")]
    to: Option<PathBuf>,
    #[command(flatten)]
    from: ArchiveArgs,
}

impl Export {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        if self.format != Format::Backup1
            && (self.base.is_some() || self.recipient.is_some() || self.to.is_some())
        {
            return Err(usage_error(
                "--base, --recipient and --to go with --format backup1",
            ));
        }
        let path = self
            .output
            .as_deref()
            .filter(|path| *path != Path::new("-"));
        if self.format == Format::Sealed
            && path
                .and_then(Path::extension)
                .is_some_and(|extension| extension == "tar")
        {
            return Err(usage_error(
                "that would be a sealed export under a tar's name; add --format tar for a plain one",
            ));
        }
        let to_stdout = path.is_none() && (self.output.is_some() || self.to.is_none());
        if to_stdout && io::stdout().is_terminal() {
            return Err(usage_error(
                "name a file with --output, or pipe this into another command",
            ));
        }
        if let Some(path) = path.filter(|path| path.symlink_metadata().is_ok()) {
            Code::Conflict.fail(format!(
                "{} exists, and is not overwritten",
                text::escape_path(path)
            ))?;
        }
        let (opened, monitor) = (self.from.open(context, Reading::Bulk)?, &context.monitor);
        let (client, snapshot) = (&opened.client, opened.snapshot(&self.id)?);
        let partial = snapshot.about().status == Status::Partial;
        if partial && self.base.is_some() {
            Code::Conflict.fail(
                "a delta of a partial snapshot would say that its missing files were deleted",
            )?;
        }
        if partial {
            tracing::warn!(
                "snapshot {} is partial, so the export lacks files too",
                snapshot.about().id
            );
        }
        let (tops, to) = (
            snapshot.select(&path_bytes(self.paths))?,
            optional_target(client, self.to.as_deref())?,
        );
        let (mut file, mut result) = (
            path.map(NewFile::create).transpose()?,
            json!({ "snapshot_id": snapshot.about().id }),
        );

        let sink: Box<dyn Write> = match &mut file {
            Some(file) => Box::new(file.file()),
            None if to_stdout => Box::new(io::stdout().lock()),
            None => Box::new(io::sink()),
        };
        let mut output = BufWriter::with_capacity(256 << 10, sink);
        progress::show("Exporting", monitor, context.quiet, || match self.format {
            Format::Sealed => {
                write_sealed(client.identity(), &snapshot, &tops, &mut output, monitor).map(drop)
            }
            Format::Tar => write_tar(&snapshot, &tops, 0, &mut output, monitor),
            Format::Backup1 => {
                tracing::warn!(
                    "backup@1 shows every path, size and content hash in clear, to anyone who has the document"
                );
                let document = client.make_document(
                    &snapshot,
                    &tops,
                    self.base.as_deref(),
                    self.recipient,
                    monitor,
                )?;
                result["id"] = json!(document.id());
                output
                    .write_all(&document.to_bytes())
                    .and_then(|()| output.flush())
                    .at("write", "the export")?;
                to.iter()
                    .try_for_each(|target| client.push_document(target, &document))
            }
        })?;
        drop(output);
        file.map(NewFile::finish_new).transpose()?;

        let (files, size) = (
            monitor.get(Counter::DoneFiles),
            monitor.get(Counter::DoneBytes),
        );
        (
            result["total_files"],
            result["total_bytes"],
            result["output"],
        ) = (
            files.into(),
            size.into(),
            json!(path.map(text::escape_path)),
        );
        let exit = report_problems(monitor, &mut result);
        if !to_stdout {
            let places: Vec<String> = path
                .map(text::escape_path)
                .into_iter()
                .chain(to.map(|to| to.to_string()))
                .collect();
            let id = result["id"]
                .as_str()
                .map_or(String::new(), |id| format!(" as {id}"));
            context.print(&result, || {
                say!(
                    "Exported {} ({}) to {}{id}.",
                    text::count(files, "file"),
                    text::size(size),
                    places.join(" and ")
                )
            })?;
        }
        Ok(if partial { Exit::Partly } else { exit })
    }
}
