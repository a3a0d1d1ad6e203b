//! Runs one exported function of a WebAssembly module, within limits.
//!
//! Each call has an instance of its own. So nothing that a module stores, and no trap, can reach another row, and a
//! result cannot depend on where batches were cut or on which worker ran it.

use wasmi::{
    CompilationMode, Config, EnforcedLimits, Engine, ExternType, Instance, Memory, Module, Store, StoreLimits,
    StoreLimitsBuilder, TrapCode, Val, ValType,
};

const MAX_MODULE_BYTES: usize = 16 << 20;
const MAX_MEMORY_BYTES: usize = 64 << 20;
const MAX_TABLE_ELEMENTS: usize = 100_000;
const MAX_REASON_CHARS: usize = 500;

/// About one unit for each instruction. Fuel stands in for time, since it fails the same rows on every machine.
const FUEL: u64 = 10_000_000;
const FUEL_PER_ARGUMENT_BYTE: u64 = 1000;

/// A module that has been checked and compiled.
pub(super) struct Sandbox {
    engine: Engine,
    module: Module,
}

impl Sandbox {
    pub(super) fn new(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() > MAX_MODULE_BYTES {
            return Err(format!("the module has {} bytes, and the limit is 16 MiB", bytes.len()));
        }
        let mut config = Config::default();
        // Lazy compilation would charge its fuel to whichever row came first.
        config.compilation_mode(CompilationMode::Eager).consume_fuel(true);
        config.enforced_limits(EnforcedLimits::strict()).ignore_custom_sections(true).wasm_memory64(false);
        let engine = Engine::new(&config);
        let module = Module::new(&engine, bytes).map_err(|error| {
            format!("it is not a WebAssembly module: {:.200}", error.to_string().lines().next().unwrap_or_default())
        })?;
        if let Some(import) = module.imports().next() {
            let from = import.module();
            let name = import.name();
            return Err(format!(
                "the module imports {from}.{name}, but may import nothing; build it for wasm32-unknown-unknown"
            ));
        }
        let sandbox = Self { engine, module };
        sandbox.start(0)?;
        Ok(sandbox)
    }

    pub(super) fn exports(&self, name: &str) -> bool {
        self.module.get_export(name).is_some()
    }

    pub(super) fn expect_function(&self, name: &str, parameters: &[ValType], result: ValType) -> Result<(), String> {
        let spell = |parameters: &[ValType], results: &[ValType]| {
            let list = |types: &[ValType]| types.iter().map(|each| format!("{each:?}")).collect::<Vec<_>>().join(", ");
            format!("{name}({}) -> {}", list(parameters).to_lowercase(), list(results).to_lowercase())
        };
        let wanted = spell(parameters, &[result]);
        match self.module.get_export(name) {
            Some(ExternType::Func(found)) if found.params() == parameters && found.results() == [result] => Ok(()),
            Some(ExternType::Func(found)) => {
                Err(format!("the module must export {wanted}, but has {}", spell(found.params(), found.results())))
            }
            _ => Err(format!("the module must export {wanted}")),
        }
    }

    pub(super) fn expect_memory(&self) -> Result<(), String> {
        match self.module.get_export("memory") {
            Some(ExternType::Memory(_)) => Ok(()),
            _ => Err("the module must export its memory, as `memory`".to_owned()),
        }
    }

    /// A new instance, with the fuel for arguments of this size.
    pub(super) fn start(&self, argument_bytes: usize) -> Result<WasmInstance, String> {
        let limits = StoreLimitsBuilder::new().memory_size(MAX_MEMORY_BYTES).table_elements(MAX_TABLE_ELEMENTS);
        let mut store = Store::new(&self.engine, limits.memories(1).tables(4).trap_on_grow_failure(true).build());
        store.limiter(|limits| limits);
        store.set_fuel(FUEL + FUEL_PER_ARGUMENT_BYTE * argument_bytes as u64).map_err(describe)?;
        let instance = Instance::new(&mut store, &self.module, &[]);
        let instance = instance.map_err(|error| format!("it cannot start within its limits: {}", describe(error)))?;
        Ok(WasmInstance { store, instance })
    }
}

fn describe(error: wasmi::Error) -> String {
    match error.as_trap_code() {
        Some(TrapCode::OutOfFuel) => "it ran past its limit of instructions".to_owned(),
        Some(TrapCode::GrowthOperationLimited) => "it grew past its limit of 64 MiB of memory".to_owned(),
        Some(trap) => format!("it trapped: {trap}"),
        None => error.to_string(),
    }
}

/// The instance for one row.
pub(super) struct WasmInstance {
    store: Store<StoreLimits>,
    instance: Instance,
}

impl WasmInstance {
    /// Calls an export. If it fails and the module can say why, that is the error.
    pub(super) fn call(&mut self, name: &str, arguments: &[Val]) -> Result<Val, String> {
        self.invoke(name, arguments).map_err(|failure| self.reason().unwrap_or(failure))
    }

    fn invoke(&mut self, name: &str, arguments: &[Val]) -> Result<Val, String> {
        let function = self.instance.get_func(&self.store, name).ok_or_else(|| format!("it does not export {name}"))?;
        let mut results = [Val::I32(0)];
        function.call(&mut self.store, arguments, &mut results).map_err(describe)?;
        let [result] = results;
        Ok(result)
    }

    fn reason(&mut self) -> Option<String> {
        let location = self.invoke("last_error", &[]).ok()?.i64()?;
        let bytes = self.bytes_at(location).ok()??;
        (!bytes.is_empty()).then(|| String::from_utf8_lossy(bytes).chars().take(MAX_REASON_CHARS).collect())
    }

    fn memory(&self) -> Result<Memory, String> {
        self.instance.get_memory(&self.store, "memory").ok_or_else(|| "it does not export its memory".to_owned())
    }

    /// Copies bytes into the instance, and returns their address and length.
    pub(super) fn pass(&mut self, bytes: Option<&[u8]>) -> Result<[Val; 2], String> {
        let Some(bytes) = bytes else { return Ok([Val::I32(0), Val::I32(-1)]) };
        let length = Val::I32(i32::try_from(bytes.len()).map_err(|_| "an argument is too long")?);
        let address = self.call("alloc", std::slice::from_ref(&length))?;
        let offset = address.i32().unwrap_or(-1) as u32 as usize;
        self.memory()?.write(&mut self.store, offset, bytes).map_err(|_| "alloc gave an address outside its memory")?;
        Ok([address, length])
    }

    /// The bytes at `address << 32 | length`, or `None` for -1.
    pub(super) fn bytes_at(&self, location: i64) -> Result<Option<&[u8]>, String> {
        if location == -1 {
            return Ok(None);
        }
        let address = (location as u64 >> 32) as usize;
        let length = location as u32 as usize;
        let bytes = self.memory()?.data(&self.store).get(address..).and_then(|rest| rest.get(..length));
        bytes.map(Some).ok_or_else(|| "its result lies outside its memory".to_owned())
    }
}
