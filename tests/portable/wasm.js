// Runs a WebAssembly module's `main`, and gives it the two functions that `bare.rs` imports.
const fs = require("fs");

const host = {
    write: (file, start, length) => fs.writeSync(file, new Uint8Array(program.memory.buffer, start, length)),
    exit: process.exit,
};
const program = new WebAssembly.Instance(new WebAssembly.Module(fs.readFileSync(process.argv[2])), { host }).exports;
program.main();
