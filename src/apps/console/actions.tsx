// The one way to run what a person asks for: once, with its control disabled meanwhile, and with a word on how it ended.

import { type ComponentChildren, createContext, type VNode } from "preact";
import { useContext, useEffect, useRef, useState } from "preact/hooks";
import { hasCode } from "../../base/errors.js";
import { printable } from "../../base/text.js";
import { Code } from "../../client/browser/index.js";
import { type Children, Text } from "./components.js";
import { type Session, SessionContext } from "./hooks.js";
import { plainMessage } from "./wording.js";

interface Notice {
  readonly text: string;
  readonly isProblem: boolean;
  readonly isOfLink?: boolean;
}

type Report = (notice: Notice | undefined) => void;
type Fields = Record<string, string>;

const ReportContext = createContext<Report>(() => {});
const successMs = 6000;
const backAgain = { text: "The node is back. What you did while it was away may not have arrived.", isProblem: false };

/** Shows how the last action inside it has ended. */
export function Notices({ children, class: className = "" }: Children & { readonly class?: string }): VNode {
  const [notice, report] = useState<Notice>();
  const isOnline = (useContext(SessionContext) as Session | undefined)?.isOnline;
  useEffect(() => void (isOnline && notice?.isOfLink && report(backAgain)), [isOnline]);
  useEffect(() => {
    const timer = notice && !notice.isProblem ? setTimeout(() => report(undefined), successMs) : undefined;
    return () => clearTimeout(timer);
  }, [notice]);
  return (
    <ReportContext.Provider value={report}>
      {children}
      {notice && (
        <div
          class={`row ${notice.isProblem ? "problem" : "notice"} ${className}`}
          role={notice.isProblem ? "alert" : "status"}
        >
          <span class="grow">
            <Text of={notice.text} />
          </span>
          <button type="button" class="plain" aria-label="Dismiss" onClick={() => report(undefined)}>
            ×
          </button>
        </div>
      )}
    </ReportContext.Provider>
  );
}

/** `run` does nothing while its last work is under way. If the work resolves to a string, that is shown as its success. */
export function useAction(): { run(work: () => unknown): void; readonly busy: boolean } {
  const report = useContext(ReportContext);
  const [busy, setBusy] = useState(false);
  // The state is set only at the next render, which a second click can come before.
  const isRunning = useRef(false);
  function run(work: () => unknown): void {
    const result = isRunning.current ? undefined : work();
    if (!(result instanceof Promise)) return;
    isRunning.current = true;
    setBusy(true);
    report(undefined);
    void result
      .then(
        (text: unknown) => typeof text === "string" && report({ text, isProblem: false }),
        (error: unknown) =>
          report({ text: plainMessage(error), isProblem: true, isOfLink: hasCode(error, Code.Unavailable) }),
      )
      .finally(() => {
        isRunning.current = false;
        setBusy(false);
      });
  }
  return { run, busy };
}

interface ButtonProps extends Children {
  readonly main?: boolean;
  readonly label?: string;
  readonly disabled?: boolean;
  /** A promise makes it an action. */
  onClick(): unknown;
}

export function Button({ main, label, disabled, onClick, children }: ButtonProps): VNode {
  const { run, busy } = useAction();
  const hasActed = useRef(false);
  // A quick action can end between the two clicks of a double click.
  const click = ({ detail }: MouseEvent): void =>
    run(() => {
      const result = detail > 1 && hasActed.current ? undefined : onClick();
      hasActed.current ||= result instanceof Promise;
      return result;
    });
  return (
    <button
      type="button"
      class={main ? "main" : ""}
      aria-label={label && printable(label)}
      aria-busy={busy}
      disabled={disabled}
      onClick={click}
    >
      {children}
    </button>
  );
}

interface FormProps extends Children {
  readonly class: string;
  onSubmit(fields: Fields, form: HTMLFormElement): unknown;
}

export function Form({ class: className, onSubmit, children }: FormProps): VNode {
  const { run, busy } = useAction();
  return (
    <form
      class={className}
      aria-busy={busy}
      onClickCapture={(event) =>
        event.detail > 1 && (event.target as HTMLButtonElement).type === "submit" && event.preventDefault()
      }
      onSubmit={(event) => {
        const form = event.currentTarget;
        event.preventDefault();
        run(() => onSubmit(Object.fromEntries(new FormData(form)) as Fields, form));
      }}
    >
      {children}
    </form>
  );
}

interface DialogProps extends Children {
  readonly title: ComponentChildren;
  /** The main button's text. Without it the dialog has only "Close". */
  readonly submit?: string | undefined;
  readonly wide?: boolean;
  /** The dialog closes when this resolves, unless that is to false. */
  onSubmit?(fields: Fields): Promise<unknown>;
  onClose(): void;
}

export function Dialog({ title, submit, wide, children, onSubmit, onClose }: DialogProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const reportOutside = useContext(ReportContext);
  useEffect(() => dialog.current?.showModal(), []);
  async function finish(fields: Fields): Promise<void> {
    const result = await onSubmit?.(fields).catch((error: unknown) => {
      if (!dialog.current?.open) reportOutside({ text: plainMessage(error), isProblem: true });
      throw error;
    });
    if (typeof result === "string") reportOutside({ text: result, isProblem: false });
    if (result !== false) dialog.current?.close();
  }
  return (
    <dialog ref={dialog} class={wide ? "wide" : ""} onClose={onClose} aria-labelledby="dialog-title">
      <Notices>
        <Form class="stack" onSubmit={(fields) => submit && finish(fields)}>
          <h2 id="dialog-title">{typeof title === "string" ? <Text of={title} /> : title}</h2>
          {children}
          <div class="row end">
            <Button onClick={() => dialog.current?.close()}>{submit ? "Cancel" : "Close"}</Button>
            {submit && (
              <button type="submit" class="main">
                {submit}
              </button>
            )}
          </div>
        </Form>
      </Notices>
    </dialog>
  );
}

/** A view's one dialog. `open` takes what draws it, given the way to close it. */
export function useDialog(): [dialog: VNode | undefined, open: (draw: (onClose: () => void) => VNode) => void] {
  const [shown, show] = useState<{ draw(onClose: () => void): VNode }>();
  return [shown?.draw(() => show((now) => (now === shown ? undefined : now))), (draw) => show({ draw })];
}
