<shop>
  <order id="1"><total in="EUR">9.50</total><tag>gift</tag></order>
  <order id="2"><total>12</total><tag>rush</tag><tag>fragile</tag></order>
</shop>
