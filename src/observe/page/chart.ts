import type { StatusSample } from '../status-monitor.js';
import { formatCount, formatDuration } from '../units.js';
import { html, type Markup } from './markup.js';

/** Rows arrive a flush at a time, so a rate over less than this would only show the flushes. */
const RATE_WINDOW_MS = 10_000;

interface Point {
  at: number;
  value: number;
}

export function lagChart(samples: StatusSample[]): Markup {
  const points = samples.flatMap(({ at, lagSeconds }) =>
    lagSeconds === null ? [] : { at, value: lagSeconds },
  );
  return chart('Lag', points, formatDuration);
}

export function throughputChart(samples: StatusSample[]): Markup {
  let from = 0;
  const points = samples.slice(1).map(({ at, rows }) => {
    while (at - samples[from + 1]!.at >= RATE_WINDOW_MS) from++;
    const start = samples[from]!;
    return { at, value: (Math.max(rows - start.rows, 0) * 1000) / (at - start.at) };
  });
  return chart('Throughput', points, (rate) => `${formatCount(rate)} rows/s`);
}

function chart(title: string, points: Point[], format: (value: number) => string): Markup {
  if (points.length < 2) {
    return html`<figure>
      <figcaption><b>${title}</b></figcaption>
      <p class="plot">Collecting…</p>
    </figure>`;
  }
  const start = points[0]!.at;
  const span = points.at(-1)!.at - start;
  const peak = Math.max(...points.map(({ value }) => value));
  const line = points
    .map(
      ({ at, value }) =>
        `${(((at - start) / span) * 100).toFixed(2)},${(98 - (value / (peak || 1)) * 90).toFixed(1)}`,
    )
    .join(' ');
  return html`<figure>
    <figcaption>
      <b>${title}</b>
      <span
        >now ${format(points.at(-1)!.value)} · peak ${format(peak)} · last
        ${formatDuration(span / 1000)}</span
      >
    </figcaption>
    <svg
      class="plot"
      viewBox="0 0 100 100"
      preserveAspectRatio="none"
      role="img"
      aria-label="${title} over time"
    >
      <polygon points="0,100 ${line} 100,100" />
      <polyline points="${line}" />
    </svg>
  </figure>`;
}
