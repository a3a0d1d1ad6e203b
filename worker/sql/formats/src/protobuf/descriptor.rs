//! Finds a message's descriptor in `.proto` text or in a descriptor set. No file is ever opened.

use std::collections::HashMap;

use prost_reflect::{DescriptorPool, MessageDescriptor};
use protox::Compiler;
use protox::file::{File, FileResolver, GoogleFileResolver};

use super::built_in;

/// The name that is given to the text that a query or the registry supplies.
pub(super) const MAIN_FILE: &str = "<schema>.proto";

struct InMemory(HashMap<String, String>);

impl FileResolver for InMemory {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        match self.0.get(name) {
            Some(text) => File::from_source(name, text.trim_start_matches('\u{feff}')),
            None => match built_in::text(name) {
                Some(text) => File::from_source(name, &text),
                None => GoogleFileResolver::new().open_file(name),
            },
        }
    }
}

pub(super) fn invalid(error: impl std::fmt::Display) -> String {
    format!("the Protobuf schema is invalid: {error}")
}

/// Compiles `text`, which may import `references`, Google's well-known types and the registry's own files.
pub(super) fn compile(text: &str, references: &[(String, String)]) -> Result<DescriptorPool, String> {
    let files = references.iter().cloned().chain([(MAIN_FILE.to_owned(), text.to_owned())]);
    let mut compiler = Compiler::with_file_resolver(InMemory(files.collect()));
    Ok(compiler.open_file(MAIN_FILE).map_err(|error| invalid(format_args!("{error:?}")))?.descriptor_pool())
}

/// Without a `name`, the message is the first in the text.
pub(super) fn from_text(
    text: &str,
    references: &[(String, String)],
    name: Option<&str>,
) -> Result<MessageDescriptor, String> {
    let pool = compile(text, references)?;
    match name {
        Some(name) => find(&pool, name),
        None => {
            let first = pool.get_file_by_name(MAIN_FILE).and_then(|file| file.messages().next());
            first.ok_or_else(|| invalid("it has no message"))
        }
    }
}

/// Reads what `protoc --include_imports --descriptor_set_out` writes.
pub(super) fn from_set(bytes: &[u8], name: &str) -> Result<MessageDescriptor, String> {
    let advice = |error| invalid(format_args!("{error}; make it with protoc --include_imports --descriptor_set_out"));
    find(&DescriptorPool::decode(bytes).map_err(advice)?, name)
}

fn find(pool: &DescriptorPool, name: &str) -> Result<MessageDescriptor, String> {
    let mut by_short_name = pool.all_messages().filter(|message| message.name() == name);
    match (pool.get_message_by_name(name), by_short_name.next(), by_short_name.next()) {
        (Some(message), ..) | (None, Some(message), None) => Ok(message),
        (None, Some(one), Some(other)) => {
            Err(format!("the message {name} may be {} or {}; give its full name", one.full_name(), other.full_name()))
        }
        (None, None, _) => Err(format!("[PROTOBUF_MESSAGE_NOT_FOUND] the Protobuf schema has no message {name}")),
    }
}
