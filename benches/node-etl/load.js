// Loads a CSV file into the table `t` as node-etl's manual does: INSERT statements over a pool.
// With no arguments it only starts, so that its start-up can be timed.
const etl = require("etl");
const { Pool } = require("pg");

const [source, url] = process.argv.slice(2);
if (source) {
  const pool = new Pool({ connectionString: url, max: 4 });
  etl
    .file(source)
    .pipe(etl.csv())
    .pipe(etl.postgres.script(pool, "public", "t", {}))
    .pipe(etl.postgres.execute(pool, { concurrency: 4 }))
    .promise()
    .then(() => pool.end());
}
