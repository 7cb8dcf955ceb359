//! An MCP server whose tools are WASI modules. It runs confined, like any other server.
//!
//! `NAME.wasm` is the tool `NAME`. It reads its arguments as JSON on standard input, and what it
//! prints is the result. `NAME.json` beside it may hold its `description` and `inputSchema`.

use std::fs;
use std::io::{self, BufRead, Write};
use std::path::Path;
use std::sync::{Arc, RwLock};

use anyhow::{Context, Result, anyhow, bail, ensure};
use beadle_authority::pattern::matches_name;
use beadle_authority::policy::{Wasm, hostcalls};
use serde_json::json;
use wasmi::{Config, Engine, Linker, Module, Store, StoreLimits, StoreLimitsBuilder, TrapCode};
use wasmi_wasi::wasi_common::pipe::{ReadPipe, WritePipe};
use wasmi_wasi::{Dir, WasiCtx, WasiCtxBuilder, ambient_authority};

use super::json::Json;
use super::messages::{self, HANDSHAKE_REVISIONS, STATELESS_REVISION, UNKNOWN_METHOD};

const MAX_OUTPUT: usize = 4 << 20;

/// What a module prints, up to a limit.
#[derive(Default)]
struct CappedOutput(Vec<u8>);

impl Write for CappedOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_OUTPUT {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            self.0.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn names(directory: &Path, settings: &Wasm) -> Vec<String> {
    let files = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut names = Vec::from_iter(
        files.filter_map(|file| Some(file.file_name().to_str()?.strip_suffix(".wasm")?.to_owned())),
    );
    names.retain(|name| {
        settings.modules.iter().any(|pattern| {
            matches_name(pattern, name) || matches_name(pattern, &format!("{name}.wasm"))
        })
    });
    names.sort();
    names
}

fn describe(directory: &Path, name: &str) -> Json {
    let text = fs::read_to_string(directory.join(format!("{name}.json"))).unwrap_or_default();
    let (mut about, _) = Json::parse(&text).unwrap_or_default();
    let schema = about.take("inputSchema").unwrap_or(json!({"type": "object"}).into());
    let description = about["description"].as_str().unwrap_or(name);
    Json::object([
        ("name", name.into()),
        ("description", description.into()),
        ("inputSchema", schema),
    ])
}

fn require_hostcalls(module: &Module, settings: &Wasm) -> Result<()> {
    for import in module.imports() {
        let groups = Vec::from_iter(
            hostcalls(import.name()).filter(|_| import.module() == "wasi_snapshot_preview1"),
        );
        if !groups.iter().any(|group| {
            *group == "stdio" || settings.hostcalls.iter().any(|allowed| allowed == group)
        }) {
            let remedy = groups.first().map_or("no policy can allow it".into(), |group| {
                format!("add \"{group}\" to wasm.hostcalls")
            });
            bail!(
                "E_CAP_MISSING: the module needs the host call {:.80}.{:.80}; {remedy}",
                import.module(),
                import.name()
            );
        }
    }
    Ok(())
}

/// Each call gets a fresh instance.
fn execute(directory: &Path, settings: &Wasm, name: &str, arguments: &Json) -> Result<String> {
    ensure!(
        names(directory, settings).iter().any(|known| known == name),
        "E_CAP_MISSING: no module {name:?} is there and named by wasm.modules"
    );
    let engine = Engine::new(Config::default().consume_fuel(true));
    let module = Module::new(&engine, fs::read(directory.join(format!("{name}.wasm")))?)
        .context("it is not a valid WASM module")?;
    require_hostcalls(&module, settings)?;

    let (output, errors) = (
        Arc::new(RwLock::new(CappedOutput::default())),
        Arc::new(RwLock::new(CappedOutput::default())),
    );
    let mut wasi = WasiCtxBuilder::new();
    wasi.arg(name)?.stdin(Box::new(ReadPipe::from(arguments.to_string())));
    wasi.stdout(Box::new(WritePipe::from_shared(output.clone())))
        .stderr(Box::new(WritePipe::from_shared(errors.clone())));
    if settings.hostcalls.iter().any(|call| call.starts_with("fs_")) {
        wasi.preopened_dir(Dir::open_ambient_dir(".", ambient_authority())?, ".")?;
    }
    let (fuel, memory) = (settings.fuel(), settings.memory_bytes());
    let limits = StoreLimitsBuilder::new()
        .memory_size(memory as usize)
        .memories(1)
        .tables(16)
        .table_elements(100_000)
        .trap_on_grow_failure(true);
    let mut store = Store::new(&engine, (wasi.build(), limits.build()));
    store.limiter(|state| &mut state.1);
    store.set_fuel(fuel)?;
    let mut linker = Linker::<(WasiCtx, StoreLimits)>::new(&engine);
    wasmi_wasi::add_to_linker(&mut linker, |state| &mut state.0)?;

    let started = linker
        .instantiate_and_start(&mut store, &module)
        .and_then(|instance| instance.get_typed_func::<(), ()>(&store, "_start"));
    let outcome = started.and_then(|start| start.call(&mut store, ()));
    let text = |printed: &RwLock<CappedOutput>| {
        printed
            .read()
            .map(|printed| String::from_utf8_lossy(&printed.0).into_owned())
            .unwrap_or_default()
    };
    let Err(error) = outcome else { return Ok(text(&output)) };
    match (error.i32_exit_status(), error.as_trap_code()) {
        (Some(0), _) => Ok(text(&output)),
        (Some(status), _) => {
            Err(anyhow!("it exited with {status}: {}{}", text(&output), text(&errors)))
        }
        (_, Some(TrapCode::OutOfFuel)) => {
            bail!("E_BUDGET_EXCEEDED: it used up its fuel (wasm.fuel is {fuel})")
        }
        (_, Some(TrapCode::GrowthOperationLimited)) => {
            bail!("E_BUDGET_EXCEEDED: it needs more memory (wasm.memory_bytes is {memory})")
        }
        _ => Err(anyhow!("it failed (wasm.memory_bytes is {memory}): {error} {}", text(&errors))),
    }
}

fn answer(directory: &Path, settings: &Wasm, request: &Json) -> Option<Json> {
    let (params, capabilities) = (&request["params"], json!({"tools": {}}));
    let mut result: Json = match request["method"].as_str()? {
        "tools/call" => {
            let outcome = execute(
                directory,
                settings,
                params["name"].as_str().unwrap_or_default(),
                params.get("arguments").unwrap_or(&Json::object([])),
            );
            let is_error = outcome.is_err();
            return Some(messages::tool_result(
                request,
                outcome.unwrap_or_else(|error| format!("{error:#}")),
                is_error,
            ));
        }
        "initialize" => {
            let revision = HANDSHAKE_REVISIONS
                .into_iter()
                .find(|known| params["protocolVersion"].as_str() == Some(known))
                .unwrap_or(HANDSHAKE_REVISIONS[0]);
            json!({"protocolVersion": revision, "capabilities": capabilities, "serverInfo": {"name": "beadle-wasm", "version": env!("CARGO_PKG_VERSION")}}).into()
        }
        "server/discover" => {
            json!({"supportedVersions": [STATELESS_REVISION], "capabilities": capabilities}).into()
        }
        "tools/list" => {
            let tools = names(directory, settings).into_iter().map(|it| describe(directory, &it));
            Json::object([("tools", Json::Array(tools.collect()))])
        }
        "ping" => Json::object([]),
        _ => return None,
    };
    if messages::stateless_version(request).is_some() {
        result.set("resultType", "complete".into());
        result.set("ttlMs", json!(0).into());
        result.set("cacheScope", "private".into());
    }
    Some(result)
}

pub fn serve(directory: &Path, settings: &Wasm) -> Result<()> {
    for line in io::stdin().lock().lines() {
        let (request, _) = Json::parse(&line?)?;
        if let Some(id) = request.get("id") {
            let unknown = || messages::error(id, UNKNOWN_METHOD, "this server has only tools");
            writeln!(
                io::stdout(),
                "{}",
                answer(directory, settings, &request)
                    .map_or_else(unknown, |result| messages::result(id, result))
            )?;
        }
    }
    Ok(())
}
