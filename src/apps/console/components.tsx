// The pieces that the views are made of. Whatever a user has named goes in as text, never as markup.
import type { ComponentChildren, VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { printable } from "../../base/text.js";

type Children = { readonly children?: ComponentChildren };
export type Tone = "good" | "warn" | "bad" | "quiet";

/** Untrusted text, which can neither hide a character nor reverse the direction of the text around it. */
export function Text({ of }: { readonly of: string }): VNode {
  return <bdi>{printable(of)}</bdi>;
}

/** A view's heading takes the focus, so that the keyboard and a screen reader go on from there. */
export function Head({ title, children }: Children & { readonly title: ComponentChildren }): VNode {
  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => heading.current?.focus({ preventScroll: true }), []);
  return (
    <div class="head">
      <h1 ref={heading} tabIndex={-1}>
        {title}
      </h1>
      <div class="row">{children}</div>
    </div>
  );
}

export function Problem({ of }: { readonly of: string }): VNode | null {
  return of ? (
    <p class="problem" role="alert">
      <Text of={of} />
    </p>
  ) : null;
}

export function Badge({ tone, children }: Children & { readonly tone: Tone }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function Button(
  props: Children & {
    readonly main?: boolean;
    readonly label?: string;
    readonly disabled?: boolean;
    onClick(): unknown;
  },
): VNode {
  return (
    <button
      type="button"
      class={props.main ? "main" : ""}
      aria-label={props.label && printable(props.label)}
      disabled={props.disabled}
      onClick={props.onClick}
    >
      {props.children}
    </button>
  );
}

interface TableProps<T> {
  /** Undefined while they load. */
  readonly items: readonly T[] | undefined;
  readonly empty: string;
  keyOf(item: T): string;
  /** A heading that ends in "." is for a column that is never wrapped. */
  readonly columns: Record<string, (item: T) => ComponentChildren>;
  actions?(item: T): ComponentChildren;
}

export function Table<T>({ items, empty, keyOf, columns, actions }: TableProps<T>): VNode {
  if (!items?.length) return <p class="empty">{items ? empty : "Loading…"}</p>;
  const cells = Object.entries(columns);
  return (
    <table>
      <thead>
        <tr>
          {cells.map(([heading]) => (
            <th key={heading}>{heading.replace(/\.$/, "")}</th>
          ))}
          {actions && (
            <th>
              <span class="unseen">Actions</span>
            </th>
          )}
        </tr>
      </thead>
      <tbody>
        {items.map((item) => (
          <tr key={keyOf(item)}>
            {cells.map(([heading, cell]) => (
              <td key={heading} class={heading.endsWith(".") ? "short" : ""}>
                {cell(item)}
              </td>
            ))}
            {actions && (
              <td>
                <div class="row end actions">{actions(item)}</div>
              </td>
            )}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

interface DialogProps extends Children {
  readonly title: ComponentChildren;
  /** The main button's text. Without it the dialog has only "Close". */
  readonly submit?: string;
  readonly problem: string;
  onSubmit?(fields: Record<string, string>): unknown;
  onClose(): void;
}

export function Dialog({ title, submit, problem, children, onSubmit, onClose }: DialogProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  useEffect(() => dialog.current?.showModal(), []);
  return (
    <dialog ref={dialog} onClose={onClose} aria-labelledby="dialog-title">
      <Form class="stack" onSubmit={(fields) => onSubmit?.(fields)}>
        <h2 id="dialog-title">{title}</h2>
        {children}
        <Problem of={problem} />
        <div class="row end">
          <Button onClick={() => dialog.current?.close()}>{submit ? "Cancel" : "Close"}</Button>
          {submit && (
            <button type="submit" class="main">
              {submit}
            </button>
          )}
        </div>
      </Form>
    </dialog>
  );
}

export function Form(
  props: Children & {
    readonly class: string;
    onSubmit(fields: Record<string, string>, form: HTMLFormElement): unknown;
  },
): VNode {
  return (
    <form
      class={props.class}
      onSubmit={(event) => {
        event.preventDefault();
        props.onSubmit(
          Object.fromEntries(new FormData(event.currentTarget)) as Record<string, string>,
          event.currentTarget,
        );
      }}
    >
      {props.children}
    </form>
  );
}

export function When({ ms, seconds }: { readonly ms: bigint | number; readonly seconds?: boolean }): VNode | null {
  const date = new Date(Number(ms));
  if (!ms || Number.isNaN(date.getTime())) return null;
  const isToday = date.toDateString() === new Date().toDateString();
  const text = date.toLocaleString(undefined, {
    timeStyle: seconds ? "medium" : "short",
    ...(!isToday && { dateStyle: "medium" }),
  });
  return (
    <time class="quiet" dateTime={date.toISOString()} title={date.toISOString()}>
      {text}
    </time>
  );
}

/** Enough of a DID to tell it from its neighbours. */
export function ShortId({ of }: { readonly of: string }): VNode {
  return (
    <span class="mono quiet" title={of}>
      {printable(of.replace("did:volt:", "").slice(0, 8))}
    </span>
  );
}

export function hashOf(...names: string[]): string {
  return `#/${names.map(encodeURIComponent).join("/")}`;
}
