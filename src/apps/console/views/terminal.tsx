import { FitAddon } from "@xterm/addon-fit";
import { Terminal } from "@xterm/xterm";
import type { VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { TerminalAPI, type VoltClient } from "../../../client/browser/index.js";
import { Button } from "../actions.js";
import { Head, Problem } from "../components.js";
import { useSession } from "../hooks.js";
import { plainMessage } from "../wording.js";

/** Resolves to the shell's exit code. */
async function runShell(client: VoltClient, terminal: Terminal, signal: AbortSignal): Promise<number | undefined> {
  const stream = await client.service(TerminalAPI).commandStream({ signal });
  const sendSize = (): void =>
    stream.post({
      payload: { case: "control", value: { terminalSize: { rows: terminal.rows, cols: terminal.cols } } },
    });
  sendSize();
  terminal.onResize(sendSize);
  terminal.onData((text) =>
    stream.post({ payload: { case: "input", value: { data: new TextEncoder().encode(text) } } }),
  );
  let exitCode: number | undefined;
  for (let answer = await stream.read(); answer; answer = await stream.read()) {
    const { data } = answer;
    // Output waits on the node while the page draws.
    await new Promise<void>((resolve) => terminal.write(data, resolve));
    exitCode = answer.exitCode ?? exitCode;
  }
  return exitCode;
}

/** A shell starts only when it is asked for, and never again by itself. */
export function TerminalView(): VNode {
  const { client } = useSession();
  const box = useRef<HTMLDivElement>(null);
  const [round, setRound] = useState(0);
  const [end, setEnd] = useState<{ text: string; isProblem: boolean }>();
  useEffect(() => {
    if (!box.current) return undefined;
    const terminal = new Terminal({ fontSize: 14, fontFamily: "ui-monospace, monospace" });
    const fit = new FitAddon();
    const stop = new AbortController();
    const observer = new ResizeObserver(() => fit.fit());
    terminal.loadAddon(fit);
    terminal.open(box.current);
    fit.fit();
    observer.observe(box.current);
    terminal.focus();
    runShell(client, terminal, stop.signal).then(
      (code) => setEnd({ text: `The shell has ended, with the code ${code ?? 0}.`, isProblem: false }),
      (error: unknown) => stop.signal.aborted || setEnd({ text: plainMessage(error), isProblem: true }),
    );
    return () => {
      stop.abort();
      observer.disconnect();
      terminal.dispose();
    };
  }, [round]);
  function start(): void {
    setEnd(undefined);
    setRound(round + 1);
  }
  return (
    <>
      <Head title="Terminal">
        {(round === 0 || end) && (
          <Button main onClick={start}>
            Start a shell
          </Button>
        )}
      </Head>
      {end?.isProblem ? <Problem of={end.text} /> : end && <p class="quiet">{end.text}</p>}
      {round === 0 ? (
        <p class="card empty">
          A shell runs as the node's user, and is recorded in its audit log. It ends when you leave this view.
        </p>
      ) : (
        <div class="terminal-box">
          <div ref={box} />
        </div>
      )}
    </>
  );
}
