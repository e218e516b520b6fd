import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import {
  ago,
  figuresOf,
  type Health,
  healthOfPipeline,
  healthOfTable,
  monthlyRateOf,
  ownErrorOf,
  SLOWED_BY_BUDGET,
  stateOf,
} from '../health.js';
import type { StatusSample, StatusReading } from '../status-monitor.js';
import type { PipelineReport, TableReport } from '../status.js';
import { formatCount } from '../units.js';
import { lagChart, throughputChart } from './chart.js';
import { html, Markup } from './markup.js';

const STYLE = readFileSync(new URL('./page.css', import.meta.url), 'utf8');

/** The server draws everything, so the browser only swaps in a newer copy, unless text is being selected. */
const SCRIPT = `(async function refresh() {
  await new Promise((resolve) => setTimeout(resolve, 2000));
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(10000) });
    const main = new DOMParser().parseFromString(await response.text(), 'text/html').querySelector('main');
    document.querySelector('#lost').hidden = Boolean(main);
    if (main && getSelection().isCollapsed) document.querySelector('main').replaceWith(main);
  } catch {
    document.querySelector('#lost').hidden = false;
  }
  refresh();
})();`;

const digest = (text: string) => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;

export const PAGE_POLICY = `default-src 'none'; connect-src 'self'; img-src data:; script-src ${digest(SCRIPT)}; style-src ${digest(STYLE)}`;

/** Tables that need attention come first. */
const URGENCY: Health[] = ['bad', 'busy', 'good', 'off'];

export function renderPage(
  { pipelines, error }: StatusReading,
  history: (pipeline: string) => StatusSample[],
): string {
  return html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <link rel="icon" href="data:," />
        <title>Tideberg</title>
        ${new Markup(`<style>${STYLE}</style><script>${SCRIPT}</script>`)}
      </head>
      <body>
        <p id="lost" role="alert" hidden>The relay does not answer. This is the last that it said.</p>
        <main>
          <header>
            <svg viewBox="0 0 32 32" aria-hidden="true">
              <path d="M7 13 13 3l4 5 3-2 5 7z" />
              <path d="M5 15h22l-4 9-7 7-8-8z" opacity=".45" />
            </svg>
            <h1>Tideberg</h1>
            ${pipelines ? summary(pipelines) : badge('bad', 'Status unknown')}
            <a href="metrics">Metrics</a>
          </header>
          ${error !== undefined && problem('The status cannot be read', error, null)}
          ${pipelines?.length === 0 && html`<section>Start one with <code>tideberg mirror --warehouse ./lake</code></section>`}
          ${pipelines?.map((pipeline) => pipelineCard(pipeline, history(pipeline.name)))}
        </main>
      </body>
    </html>`.text;
}

function summary(pipelines: PipelineReport[]): Markup {
  const healths = pipelines.map(healthOfPipeline);
  const bad = healths.filter((health) => health === 'bad').length;
  if (bad > 0) return badge('bad', `${bad} ${bad === 1 ? 'pipeline needs' : 'pipelines need'} attention`);
  if (healths.includes('busy')) return badge('busy', 'Catching up');
  return healths.includes('good') ? badge('good', 'All running') : badge('off', 'No pipeline runs');
}

function pipelineCard(pipeline: PipelineReport, samples: StatusSample[]): Markup {
  const urgency = (table: TableReport) => URGENCY.indexOf(healthOfTable(table));
  const error = ownErrorOf(pipeline);
  const rate = monthlyRateOf(pipeline);
  const facts = [
    pipeline.kind,
    pipeline.transport,
    pipeline.owner ? `run by ${pipeline.owner}` : 'no relay runs it',
  ];
  return html`<section>
    <header>
      <h2>${pipeline.name}</h2>
      ${badge(healthOfPipeline(pipeline), stateOf(pipeline))}
      <span class="aside">${facts.filter(Boolean).join(' · ')}</span>
    </header>
    ${error !== null && problem(`Error, ${ago(pipeline.last_error_at)}`, error, pipeline.remedy)}
    <dl>
      ${figuresOf(pipeline).map(
        ({ label, value }) =>
          html`<div>
            <dt>${label}</dt>
            <dd>${value}</dd>
          </div>`,
      )}
    </dl>
    ${rate !== undefined && html`<p class="aside">${rate}</p>`}
    ${pipeline.slowed_by_budget && html`<p>${badge('busy', SLOWED_BY_BUDGET)}</p>`}
    <div class="charts">${lagChart(samples)} ${throughputChart(samples)}</div>
    ${
      pipeline.tables.length > 0 &&
      html`<table>
        <thead>
          <tr>
            <th>Source</th>
            <th>State</th>
            <th>Destination</th>
            <th>Rows</th>
            <th>Rescued</th>
            <th>Last commit</th>
          </tr>
        </thead>
        ${pipeline.tables.toSorted((a, b) => urgency(a) - urgency(b)).map(tableRows)}
      </table>`
    }
  </section>`;
}

function tableRows(table: TableReport): Markup {
  const copying = table.state === 'copying';
  const percent = Math.floor((table.copy_progress ?? 0) * 100);
  const notes = [table.message, ...table.warnings].filter(Boolean);
  return html`<tbody>
    <tr>
      <td>${table.table_name}</td>
      <td>
        ${badge(healthOfTable(table), table.state)}
        ${copying && html`<progress max="100" value="${percent}"></progress> ${percent}%`}
      </td>
      <td>${table.destination}</td>
      <td>${formatCount(copying ? (table.copied_rows ?? 0) : table.rows_delivered)}</td>
      <td>${formatCount(table.rescued_values)}</td>
      <td>${ago(table.last_commit_at)}</td>
    </tr>
    ${
      notes.length > 0 &&
      html`<tr class="note">
        <td colspan="6">${notes.map((note) => html`<p>${note}</p>`)} ${remedyBox(table.remedy)}</td>
      </tr>`
    }
  </tbody>`;
}

function problem(title: string, message: string, remedy: string | null): Markup {
  return html`<div class="problem">
    <b>${title}</b>
    <p>${message}</p>
    ${remedyBox(remedy)}
  </div>`;
}

function remedyBox(remedy: string | null): Markup | false {
  return remedy !== null && html`<pre>${remedy}</pre>`;
}

function badge(health: Health, text: string): Markup {
  return html`<span class="badge ${health}">${text}</span>`;
}
