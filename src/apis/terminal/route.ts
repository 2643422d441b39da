import { randomUUID } from "node:crypto";
import { Action } from "../../base/actions.js";
import { untilAborted } from "../../base/async/abort.js";
import { KeyedCounter } from "../../base/async/keyed-counter.js";
import {
  failedPrecondition,
  invalid,
  permissionDenied,
  quote,
  systemCode,
  toVoltError,
  unsupported,
  VoltError,
} from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import type { Needs } from "../../core/feature.js";
import {
  type CommandStreamRequestSchema,
  type CommandStreamResponseSchema,
  type Control,
  TerminalAPI,
  type TerminalSize,
} from "../../gen/tdx/volt_api/volt/v1/terminal_api_pb.js";
import { messagesOf } from "../../rpc/exchange.js";
import { bidiStream, type Caller, type Route, type StreamCall } from "../../rpc/route.js";
import { defaultShell, launchOf } from "./launch.js";
import { runWithPipes } from "./pipes.js";
import { callVariable, endProcesses, signal } from "./processes.js";
import type { OnOutput, Program, Size } from "./program.js";
import { runOnTerminal } from "./pty.js";

export const needs = ["store", "tree", "policy", "parameters", "audit", "limits"] as const;

type TerminalCall = StreamCall<typeof CommandStreamRequestSchema, typeof CommandStreamResponseSchema>;

const maxSignal = 31;
const maxLineChars = 16 * 1024;
const maxSide = 0xffff;

/** Runs one program for each call. */
export function terminalRoute({ store, tree, policy, parameters, audit, limits }: Needs<typeof needs>): Route {
  const openByCaller = new KeyedCounter();

  function requireEnabled(): void {
    if (parameters.current.enableTerminal) return;
    throw failedPrecondition(
      "this node runs no commands; its owner can run `voltmesh settings enable_terminal=true` there",
    );
  }

  function requireRight(caller: Caller, program: string): void {
    if (policy.permits(store, caller, Action.commandInvoke, tree.resolve(store, tree.rootId, "the root"), { program }))
      return;
    throw permissionDenied(`running ${quote(program)} needs the node's owner, or ${Action.commandInvoke} for it`);
  }

  async function start(call: TerminalCall, control: Control, callId: string): Promise<Program> {
    const { caller } = call;
    const program = control.command || (await defaultShell());
    const check = (): void => {
      requireEnabled();
      requireRight(caller, program);
    };
    check();
    call.hold(check);
    if (process.platform === "win32") throw unsupported("CommandStream", "terminals on Windows");
    if (openByCaller.of(caller.principal) >= limits.maxTerminalsPerIdentity)
      throw overLimit("you are running too many programs", limits, "maxTerminalsPerIdentity");
    openByCaller.hold(caller.principal, call.signal);
    if (!/^[\w.+-]{0,64}$/.test(control.term)) throw invalid("control.term", "must be the name of a terminal type");
    const size = sizeIn(control.terminalSize);
    const terminal: Record<string, string> = control.pipes ? {} : { TERM: control.term || "xterm-256color" };
    const launch = await launchOf(program, control.arg, {
      ...terminal,
      VOLT_CALLER: caller.identityId,
      [callVariable]: callId,
    });
    const line = [program, ...control.arg].map((word) => JSON.stringify(word)).join(" ");
    // Unlike other entries, this one must be stored, or nothing runs.
    await store.write((tx) => {
      tx.mayUseReserve = true;
      for (const [index, part] of partsOf(line).entries())
        audit.record(
          tx,
          "privileged",
          caller,
          `${index > 0 ? "continued:" : control.pipes ? "ran" : "ran on a terminal"} ${part}`,
        );
    });
    call.signal.throwIfAborted();
    const onOutput: OnOutput = (channel, bytes) => {
      call.post({ [channel]: bytes });
      return call.congested ? call.ready() : undefined;
    };
    return (control.pipes ? runWithPipes(launch, onOutput) : runOnTerminal(launch, size, onOutput)).catch(
      (error: unknown) => {
        if (error instanceof VoltError) throw error;
        throw failedPrecondition(
          `${quote(program)} could not be started (${systemCode(error) ?? "no terminal is free"})`,
        );
      },
    );
  }

  return bidiStream(TerminalAPI.method.commandStream, { access: "session", isSubscription: true }, async (call) => {
    const first = (await call.read())?.payload;
    if (first?.case !== "control") throw invalid("the first request", "must be a control");
    const callId = randomUUID();
    const program = await start(call, first.value, callId);
    let ended: Promise<void> | undefined;
    try {
      passRequests(call, program).catch((error: unknown) => call.abort(toVoltError(error)));
      const exitCode = await untilAborted(call.signal, program.exited);
      // What it has left running may hold its output open.
      ended = endProcesses(program.pid, callId);
      await ended;
      await untilAborted(call.signal, program.drain());
      call.post({ exitCode });
    } finally {
      await (ended ?? endProcesses(program.pid, callId));
      program.close();
    }
  });
}

/** A command line, in as many audit entries as it takes. */
function partsOf(line: string): string[] {
  if (line.length > maxLineChars)
    throw invalid("the command", `must be at most ${maxLineChars} characters; send a script as input`);
  return line.match(/.{1,400}/gsu) ?? [];
}

async function passRequests(call: TerminalCall, program: Program): Promise<void> {
  // After that, its id may be another process's.
  let hasExited = false;
  void program.exited.then(() => {
    hasExited = true;
  });
  for await (const { payload } of messagesOf(call)) {
    if (payload.case === "input") {
      await program.write(payload.value.data);
      if (payload.value.end) await program.endInput();
    } else if (payload.case === "control") {
      const { terminalSize, interrupt } = payload.value;
      if (interrupt < 0 || interrupt > maxSignal) throw invalid("control.interrupt", "must be the number of a signal");
      if (terminalSize) program.resize(sizeIn(terminalSize));
      if (interrupt && !hasExited) signal(-program.pid, interrupt);
    }
  }
  await program.endInput();
}

function sizeIn(size: TerminalSize | undefined): Size {
  const { rows = 0, cols = 0 } = size ?? {};
  if (Math.min(rows, cols) < 0 || Math.max(rows, cols) > maxSide)
    throw invalid("control.terminal_size", `must be from 0 to ${maxSide} each way`);
  return { rows: rows || 24, cols: cols || 80 };
}
