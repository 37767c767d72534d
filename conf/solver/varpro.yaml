name: varpro
