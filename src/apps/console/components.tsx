// The pieces that the views are made of. Whatever a user has named goes in as text, never as markup.
import type { ComponentChildren, InputHTMLAttributes, VNode } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { printable } from "../../base/text.js";

export type Children = { readonly children?: ComponentChildren };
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

interface TableProps<T> {
  /** Undefined while they load. */
  readonly items: readonly T[] | undefined;
  readonly empty: string;
  keyOf(item: T): string;
  /** A heading that ends in "." is for a column that is never wrapped. */
  readonly columns: Record<string, (item: T) => ComponentChildren>;
  actions?(item: T): ComponentChildren;
}

const pageSize = 200;

export function Table<T>({ items, empty, keyOf, columns, actions }: TableProps<T>): VNode {
  const [shown, setShown] = useState(pageSize);
  if (!items?.length) return <p class="empty">{items ? empty : "Loading…"}</p>;
  const cells = Object.entries(columns);
  return (
    <table class="cards">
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
        {items.slice(0, shown).map((item) => (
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
      {items.length > shown && (
        <tfoot>
          <tr>
            <td colSpan={cells.length + 1}>
              <button type="button" onClick={() => setShown(shown + pageSize)}>
                Show more of the other {(items.length - shown).toLocaleString()}
              </button>
            </td>
          </tr>
        </tfoot>
      )}
    </table>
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

export function Field({ label, ...input }: { readonly label: string } & InputHTMLAttributes): VNode {
  return (
    <label class="field">
      <span>{label}</span>
      <input autocomplete="off" {...input} />
    </label>
  );
}

export function Search({ label, onText }: { readonly label: string; onText(text: string): void }): VNode {
  return (
    <input
      type="search"
      class="grow"
      aria-label={label}
      placeholder={label}
      onInput={({ currentTarget }) => onText(currentTarget.value.trim())}
    />
  );
}

interface ChoiceProps<K> {
  readonly label: string;
  readonly value: K;
  readonly options: readonly (readonly [value: K, text: string])[];
  onChoice(value: NoInfer<K>): void;
}

export function Choice<K extends string>({ label, value, options, onChoice }: ChoiceProps<K>): VNode {
  return (
    <select
      aria-label={printable(label)}
      value={value}
      onChange={({ currentTarget }) => onChoice(currentTarget.value as K)}
    >
      {options.map(([key, text]) => (
        <option key={key} value={key}>
          {printable(text)}
        </option>
      ))}
    </select>
  );
}

/** Text that is shown once, to be copied. */
export function Copyable({ label, text }: { readonly label: string; readonly text: string }): VNode {
  const area = useRef<HTMLTextAreaElement>(null);
  useEffect(() => area.current?.select(), [text]);
  return <textarea ref={area} class="mono" rows={4} aria-label={label} readOnly value={text} />;
}
