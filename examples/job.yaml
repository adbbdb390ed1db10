name: sales
sources:
  orders: { from: data/orders.csv }
  shops: { from: data/shops.csv }
transforms:
  sales:
    sql: |
      SELECT order_id, day, country, quantity * unit_price AS amount
      FROM orders JOIN shops USING (shop_id) WHERE status = 'paid'
  by_country:
    sql: SELECT country, sum(amount) AS revenue FROM sales GROUP BY country ORDER BY country
sinks:
  lake: { input: sales, to: out/sales, format: delta, mode: replace }
  summary: { input: by_country, to: out/by_country.parquet }
